// "She saw stars with telescopes": does the last phrase belong to the verb or to the noun?
type Word = She | Saw | Stars | With | Telescopes
data sentence : Word[] = [| She; Saw; Stars; With; Telescopes |]

let flip p = sample (Bernoulli(p))

// Each rule writes its words from a position on, and gives the next position. They must be the sentence's.
let word w at =
    observe (at < Array.length sentence && sentence.[at] = w)
    at + 1

let rec noun_phrase at =
    let after = word [| She; Stars; Telescopes |].[sample (Categorical([| 0.4; 0.4; 0.2 |]))] at
    if flip 0.2 then noun_phrase (word With after) else after

let rec additions at count =
    if flip 0.3 then additions (noun_phrase (word With at)) (count + 1) else at, count

let stop, on_the_verb = additions (noun_phrase (word Saw (noun_phrase 0))) 0
observe (stop = Array.length sentence)

{ she_used_them = on_the_verb > 0 }
