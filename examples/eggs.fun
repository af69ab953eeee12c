// Simulated lengths of eggs, in millimetres, from one cliff. How many species laid them?
data lengths : real[] = [| 54.1; 58.0; 52.3; 73.8; 77.1; 71.5 |]

// Each atom of the Dirichlet process is a species, with its mean length.
let species = dpmem 1.0 (fun () -> gensym (), sample (Gaussian(68.0, sd = 12.0)))

let layer length =
    let name, mean = species ()
    observe (length = sample (Gaussian(mean, sd = 3.0)))
    name

let add names name = if List.fold (fun seen other -> seen || other = name) false names then names else name :: names
let count = List.length (Array.fold add [] (Array.map layer lengths))

{ count = count; next_egg = sample (Gaussian(snd (species ()), sd = 3.0)) }
