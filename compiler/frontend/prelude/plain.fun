// The functions that belong to no module.

let logSumExp xs = _logsumexp xs

// The weights are divided by their sum as well, since a large `total` is rounded.
let softmax xs =
    let total = logSumExp xs
    let weights = [| for x in xs -> exp (x - total) |]
    let sum = Array.sum weights
    [| for weight in weights -> weight / sum |]
