// A position and a velocity with correlated noise, of which only the position is read.
data readings : real[]

let gusts = [| [| 0.03; 0.045 |]; [| 0.045; 0.09 |] |]

let advance (before: real[]) reading =
    let now = sample (MultivariateGaussian([| before.[0] + before.[1]; 0.9 * before.[1] |], gusts))
    observe (reading = sample (Gaussian(now.[0], 1.0)))
    now

let track = Array.scan advance [| for k in 1 .. 2 -> sample (Gaussian(0.0, 1.0)) |] readings
let position = [| for state in track -> state.[0] |]
position
