"""The paper's formulas and simulations, and how much text our detector needs."""
