// Each notice on a village board is a blend of topics, and each topic has its own favourite words.
index Notice
index Word
data tokens : { notice: Notice; word: Word }[]
data topics : int = 3

let words = Array.init topics (fun _ -> sample (Dirichlet([| for _ in Word -> 0.2 |])))
let blend = [| for _ in Notice -> sample (Dirichlet(Array.create topics 0.3)) |]

for t in tokens do
    let topic = sample (Categorical(blend.[t.notice]))
    observe (t.word = sample (Categorical(words.[topic])))

words
