// Workers say which animal a photo shows. Each confuses the animals in a way of their own.
type Animal = Otter | Mink | Vole
index Photo
index Worker
data labels : { photo: Photo; worker: Worker; animal: Animal }[]

let mostly right = sample (Dirichlet([| for a in Animal -> if a = right then 4.0 else 1.0 |]))
let share = sample (Dirichlet([| for _ in Animal -> 1.0 |]))
let says = [| for _ in Worker -> [| for a in Animal -> mostly a |] |]
let animal = [| for _ in Photo -> sample (Categorical(share)) |]

for l in labels do
    observe (l.animal = sample (Categorical(says.[l.worker].[animal.[l.photo]])))

let spots_otters = [| for worker in says -> worker.[Otter].[Otter] |]
animal, spots_otters
