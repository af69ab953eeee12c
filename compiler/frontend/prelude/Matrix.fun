// A matrix is a `real[][]`, by rows. `Array.zip` and `dot` refuse arrays of different lengths, and so check the shapes.

let identity size = Array.init size (fun i -> Array.init size (fun j -> if i = j then 1.0 else 0.0))

let diagonal entries =
    let size = Array.length entries
    Array.init size (fun i -> Array.init size (fun j -> if i = j then _at entries i else 0.0))

let transpose (a: real[][]) =
    for row in a do
        Array.zip a.[0] row
    let width = if Array.length a = 0 then 0 else Array.length a.[0]
    Array.init width (fun j -> [| for row in a -> row.[j] |])

let add (a: real[][]) (b: real[][]) = Array.map2 (fun left right -> Array.map2 (+) left right) a b

let scale (c: real) (a: real[][]) = [| for row in a -> [| for entry in row -> c * entry |] |]

let apply a v = [| for row in a -> dot row v |]

let multiply (a: real[][]) b =
    let columns = Matrix.transpose b
    [| for row in a -> Matrix.apply columns row |]

let cholesky a = _cholesky a

let solve a v = _solve a v
