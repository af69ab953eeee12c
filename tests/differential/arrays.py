"""Programs with finitely many runs that use the prelude, slices, and labels that the data lacks."""

from .finite import BOOL, INT, REAL, Array, Finite


class Arrays(Finite):
    most_bits = 7

    def write(self):
        super().write()
        self.results += [self._summary(type, 1) for type in (INT, REAL, BOOL)]

    def value(self, type, depth):
        if depth > 0 and type in (INT, REAL, BOOL) and self.one_in(3):
            return self._summary(type, depth - 1)
        return super().value(type, depth)

    def _items(self, item, depth):
        """An array that is not empty."""
        xs = self.value(Array(item, self.between(2, 3)), depth)
        return self.one_of(
            lambda: xs,
            lambda: f"(Array.rev {xs})",
            lambda: f"(Array.sortBy (fun x -> {self.pick('x', '-x', 'x > 0, abs x')}) {xs})",
            lambda: f"(Array.append {xs} {self.value(Array(item, 1), 0)})",
            lambda: f"({xs}){self.pick('.[1 ..]', '[.. 1]', '.[-1 .. 5]')}",
            lambda: f"[| for a, b in Array.pairwise {xs} -> b - a |]",
            lambda: f"(let xs = {xs} in Array.map2 min xs (Array.rev xs))",
        )

    def _summary(self, type, depth):
        if type == BOOL and self.rows and self.one_in(3):
            return f'(Array.exists (fun row -> row.team = "{self.pick("nobody", self.rows[0]["team"])}") {self.table})'
        if type == REAL and self.one_in(3):
            return self._of_matrix(depth)
        template, item = self.pick(
            *{
                BOOL: [("Array.forall (fun x -> x > 0) {}", INT), ("Array.exists (fun x -> x < 0.5) {}", REAL)],
                INT: [
                    *((f"Array.{name} {{}}", INT) for name in ("max", "min", "argmax", "argmin", "last")),
                    ("Array.sum (Array.filter (fun x -> x <> 1) {})", INT),
                    ("Array.length (snd (Array.last (Array.groupBy (fun x -> x % 2) {})))", INT),
                    ("Array.sum [| for i, x in Array.indexed {} -> i * x |]", INT),
                ],
                REAL: [("Array.average {}", INT), ("Array.max {}", REAL)],
            }[type]
        )
        return f"({template.format(self._items(item, depth))})"

    def _of_matrix(self, depth):
        """Engines round these differently, so the value is cut to a few digits, away from any edge."""
        ridge = f"(Matrix.scale (abs {self.value(REAL, depth)}) (Matrix.identity 2))"
        a = f"(Matrix.add {ridge} [| [| 2.0; 1.0 |]; [| 1.0; 3.0 |] |])"
        v = self.value(Array(REAL, 2), depth)
        number = self.pick(
            f"(Matrix.solve [| [| 0.0; 2.0 |]; [| 1.0; 3.0 |] |] {v})[1]",
            f"(Matrix.solve {a} {v})[0]",
            f"(Matrix.apply (Matrix.transpose (Matrix.cholesky {a})) {v})[0]",
            f"logSumExp {v}",
            f"(softmax {v})[0]",
        )
        return f"(floor (64.0 * {number} + 0.123456789) / 64.0)"
