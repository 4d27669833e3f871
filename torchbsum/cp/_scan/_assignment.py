"""The linear assignment problem, which is too small here to require SciPy for."""

import math
from collections.abc import Sequence


def best_assignment(scores: Sequence[Sequence[float]]) -> list[int]:
    """The row for each column that maximises the total of a square matrix of finite scores.

    The Hungarian method. Each column has a price, and every placed row holds a column of greatest
    score less price. A new row enters by the chain of displacements that loses least, found as in
    Dijkstra's algorithm, and the prices then rise so that the rule holds again. O(n³) at worst.
    """
    size = len(scores)
    price = [0.0] * size
    holder = [-1] * size
    for newcomer in range(size):
        loss = [math.inf] * size
        came_from = [-1] * size
        unreached = list(range(size))
        reached = []
        row = scores[newcomer]
        column = -1
        offset = 0.0
        while True:
            for other in unreached:
                if (through := offset - row[other] + price[other]) < loss[other]:
                    loss[other] = through
                    came_from[other] = column
            column = min(unreached, key=loss.__getitem__)
            if holder[column] < 0:
                break
            unreached.remove(column)
            reached.append(column)
            row = scores[holder[column]]
            offset = loss[column] + row[column] - price[column]
        for other in reached:
            price[other] += loss[column] - loss[other]
        while (previous := came_from[column]) >= 0:
            holder[column] = holder[previous]
            column = previous
        holder[column] = newcomer
    return holder
