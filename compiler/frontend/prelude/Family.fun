// The draws and the log densities of the distributions that take or give arrays. The front end calls these, once it has
// checked the parameters' ranges. Each takes the distribution's arguments, and then the value.
// They are typed after the program's distributions are listed, so a distribution here must stand directly after `sample`.

let _rises (cuts: real[]) = [| for i in 1 .. Array.length cuts - 1 -> cuts.[i] - cuts.[i - 1] |]

let _spareDegrees (df: real) (scale: real[][]) = df - real (Array.length scale - 1)

let _masked (weights: real[]) lower upper =
    Array.init (Array.length weights) (fun k -> if lower <= k && k <= upper then weights.[k] else 0.0)

// Positions and counts

let _logCategorical weights k = log (weights.[k] / Array.sum weights)

let _logCategoricalLogits logits k = logits.[k] - logSumExp logits

// Each count is a Binomial share of the trials that the earlier ones have left.
let _drawMultinomial n weights =
    let size = Array.length weights
    let fromEnd = Array.scan (fun total weight -> total + weight) 0.0 (Array.rev weights)
    let share i = if _at weights i > 0.0 then _at weights i / fromEnd.[size - i] else 0.0
    let left = Array.scan (fun trials i -> trials - sample (Binomial(trials, share i))) n [| 0 .. size - 2 |]
    Array.init size (fun i -> if i + 1 < size then left.[i] - left.[i + 1] else left.[i])

// The logarithm of the number of orders in which the trials can give these counts.
let _logWays n counts =
    let isPossible = Array.sum counts = n && Array.forall (fun k -> k >= 0) counts
    if isPossible then lgamma (real n + 1.0) - Array.sum [| for k in counts -> lgamma (real k + 1.0) |] else log 0.0

let _logMultinomial n weights counts =
    let terms = Array.map2 (fun weight k -> if k > 0 then real k * log weight else 0.0) weights counts
    Family._logWays n counts + Array.sum terms - real n * log (Array.sum weights)

let _logMultinomialLogits n logits counts =
    let terms = Array.map2 (fun logit k -> if k > 0 then real k * logit else 0.0) logits counts
    Family._logWays n counts + Array.sum terms - real n * logSumExp logits

// Vectors

let _logDirichlet counts x =
    let terms = Array.map2 (fun a share -> if share > 0.0 then (a - 1.0) * log share - lgamma a else log 0.0) counts x
    if abs (Array.sum x - 1.0) < 1e-9 then Array.sum terms + lgamma (Array.sum counts) else log 0.0

let _logDeterminant (a: real[][]) =
    let root = Matrix.cholesky a
    2.0 * Array.sum (Array.init (Array.length a) (fun i -> log root.[i].[i]))

let _logMultivariateGaussian (mean: real[]) covariance (x: real[]) =
    let residual = Array.map2 (-) x mean
    let misfit = dot residual (Matrix.solve covariance residual)
    -0.5 * (misfit + Family._logDeterminant covariance + real (Array.length x) * log (2.0 * pi))

let _logMultivariateGaussianPrecision (mean: real[]) precision (x: real[]) =
    let residual = Array.map2 (-) x mean
    let misfit = dot residual (Matrix.apply precision residual)
    -0.5 * (misfit - Family._logDeterminant precision + real (Array.length x) * log (2.0 * pi))

// Matrices

// Of a positive definite matrix. Rounding must not leave it short of symmetric.
let _inverse (a: real[][]) =
    let size = Array.length a
    let _ = Matrix.cholesky a
    let columns = [| for column in Matrix.identity size -> Matrix.solve a column |]
    Array.init size (fun i -> Array.init size (fun j -> columns.[min i j].[max i j]))

// The logarithm of Wishart's constant at the identity: 2^(df size / 2) times the multivariate gamma function of df / 2.
let _logWishartConstant df size =
    Array.sum (Array.init size (fun i -> lgamma (0.5 * (df - real i)) + 0.5 * (df * log 2.0 + real i * log pi)))

let _traceOfProduct (a: real[][]) (b: real[][]) = Array.sum (Array.map2 (fun left right -> dot left right) a b)

let _logWishart df scale (x: real[][]) =
    let size = Array.length x
    let powers = (df - real size - 1.0) * Family._logDeterminant x - df * Family._logDeterminant scale
    0.5 * (powers - Family._traceOfProduct (Family._inverse scale) x) - Family._logWishartConstant df size

let _drawInverseWishart df scale = Family._inverse (sample (Wishart(df, Family._inverse scale)))

let _logInverseWishart df scale (x: real[][]) =
    let size = Array.length x
    let powers = df * Family._logDeterminant scale - (df + real size + 1.0) * Family._logDeterminant x
    0.5 * (powers - Family._traceOfProduct scale (Family._inverse x)) - Family._logWishartConstant df size

// The partial correlations of a vine are independent (Lewandowski, Kurowicka and Joe, 2009). Each in the column j is
// 2 b − 1, where b is Beta(c, c) for this c.
let _vineShape size shape j = shape + 0.5 * real (size - 2 - j)

// A row of the Cholesky factor has length 1. Each partial correlation takes its share of the length that is left.
let _drawLKJ size shape =
    let row i =
        let shares = Array.init i (fun j -> sample (Beta(Family._vineShape size shape j, Family._vineShape size shape j)))
        let left = Array.scan (fun length b -> length * 2.0 * sqrt (b * (1.0 - b))) 1.0 shares
        Array.init size (fun j -> if j < i then (2.0 * shares.[j] - 1.0) * left.[j] elif j = i then left.[i] else 0.0)
    let root = Array.init size row
    Array.init size (fun i -> Array.init size (fun j -> if i = j then 1.0 else dot root.[i] root.[j]))

let _logLKJ size shape (x: real[][]) =
    let ofColumn j =
        let c = Family._vineShape size shape j
        real (size - 1 - j) * ((2.0 * c - 1.0) * log 2.0 + 2.0 * lgamma c - lgamma (2.0 * c))
    let diagonal = Array.map2 (fun (row: real[]) i -> row.[i]) x [| 0 .. size - 1 |]
    let isCorrelation = Array.forall (fun entry -> abs (entry - 1.0) < 1e-9) diagonal
    let logConstant = Array.sum (Array.init (size - 1) ofColumn)
    if isCorrelation then (shape - 1.0) * Family._logDeterminant x - logConstant else log 0.0
