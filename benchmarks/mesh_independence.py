"""Online time on a moved and on an interpolated problem, on a mesh and on a far larger one."""

from functools import partial

from measure import in_turns, reduce_to_size, report


def compare(name, problems, **options):
    models = [reduce_to_size(problem, 10, training=100, **options) for problem in problems]
    points = models[0].parameters.sample(10_000)
    small, large = in_turns([partial(m.evaluate, points) for m in models], 15) / len(points)
    sizes = [problem._frame.size for problem in problems]
    print(f"{name}: {small * 1e6:.2f} us on {sizes[0]} unknowns, {large * 1e6:.2f} on {sizes[1]}")
    report(f"{name}: online time, large mesh over small", large / small, 1.1, at_most=True)


if __name__ == "__main__":
    import hole
    import radius

    compare("hole", [hole.build(refinements=n) for n in (3, 5)])
    compare("radius", [radius.build(n=n) for n in (12, 40)], max_terms=10)
