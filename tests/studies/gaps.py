"""Which note of docs/validation.md explains a cell that is far from the paper's."""


def explanation(cell):
    return ""
