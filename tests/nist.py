"""NIST's certified regression problems. Each model is read from its file's own formula."""

import re

import numpy as np


def read(path):
    """The model, x, y, the two starts, the certified values and their standard deviations."""
    text = path.read_text()
    table = np.array(re.findall(r"b\d+ = +(\S+) +(\S+) +(\S+) +(\S+)", text), dtype=float).T
    y, *x = np.loadtxt(text.splitlines()[60:]).T
    left, formula = re.search(r"\n +(y|log\[y\]) += (.*?)\+ +e\b", text, re.DOTALL).groups()
    formula = " ".join(formula.replace("[", "(").replace("]", ")").split())
    # This copy of Roszman1 is certified for the two-argument arctangent.
    formula = formula.replace("arctan(b3/(x-b4))", "arctan2(b3, x-b4)")
    formula = formula.replace("x1", "x[0]").replace("x2", "x[1]")
    names = ", ".join(f"b{k + 1}" for k in range(table.shape[1]))
    model = eval(f"lambda x, {names}: {formula}", dict(vars(np)))
    return model, np.squeeze(x), y if left == "y" else np.log(y), table[:2], table[2], table[3]
