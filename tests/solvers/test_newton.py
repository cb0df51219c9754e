import meshio
import numpy as np
import pytest
import skfem
from scipy import sparse
from scipy.spatial import Delaunay
from skfem.helpers import dot, grad
from support import solve_qp, square

import funcvi as fv
from funcvi import gallery, testing

LAPLACE = skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v)))


def assembled(problem, form=LAPLACE, density=0.0):
    """The matrix and load on the unknowns, from scikit-fem alone."""
    V = problem.space
    load = skfem.LinearForm(lambda v, _: density * v).assemble(V.basis)
    lift = V.coefficients(np.zeros(V.dim))
    free = np.flatnonzero(V.coefficients(np.ones(V.dim)) != lift)
    return skfem.condense(form.assemble(V.basis), load, x=lift, I=free, expand=False)


def assert_agrees_with_piqp(problem, density=0.0):
    matrix, load = assembled(problem, density=density)
    box, result = problem.constraint, fv.solve(problem)
    assert result.converged
    assert result.x == pytest.approx(solve_qp(matrix, -load, box.lower, box.upper), abs=1e-7)
    assert result.multiplier == pytest.approx(matrix @ result.x - load, abs=1e-10)
    assert np.array_equal(result.contact, (result.x == box.lower) | (result.x == box.upper))
    assert 0 < result.contact.sum() < problem.space.dim
    assert problem.residual(result.x) <= result.residual + 1e-12
    return result


def test_obstacle_orders():
    study = fv.refinement_study(gallery.obstacle, [16, 32, 64, 128])
    testing.assert_order(study, 1, within=0.05)
    coarse, fine = (
        gallery.obstacle(n).space.error(study.results[k].x, gallery.obstacle(2).solution, norm="L2")
        for k, n in ((0, 16), (-1, 128))
    )
    assert np.log2(coarse / fine) / 3 == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    ("make", "density"), [(gallery.obstacle, 0), (gallery.torsion, 10), (gallery.signorini, 0)]
)
def test_gallery_agrees_with_piqp(make, density, degree):
    assert_agrees_with_piqp(make(24, degree=degree), density)


@pytest.mark.parametrize("cells", [32, 45, 64, 128, 256])
def test_newton_iterations_stay_at_five_or_fewer(cells):
    problem = gallery.obstacle(cells)
    result = fv.solve(problem)
    assert result.iterations <= 5
    assert np.hypot(*problem.space.nodes[:, result.contact]).max() == pytest.approx(
        0.698, abs=4 / cells
    )
    assert problem.residual(result.x) < 1e-8


def test_orders_of_the_other_gallery_problems():
    testing.assert_order(fv.refinement_study(gallery.signorini), 1)
    testing.assert_order(fv.refinement_study(gallery.torsion), 1)
    study = fv.refinement_study(gallery.poisson_control)
    testing.assert_order(study, 1)
    testing.assert_mesh_independent(study)
    assert (study.results[-1].x.min(), study.results[-1].x.max()) == (-0.3, 0.6)


def on_basis(basis, coarser=None):
    V = fv.H1(basis, dirichlet=0)
    operator = fv.WeakForm(V, LAPLACE, -10)
    return fv.Problem(V, operator, fv.Box(V, lambda x: -0.2 - 0.1 * x[0]), coarser=coarser)


def test_an_unstructured_mesh_from_a_file(tmp_path):
    rng, angles = np.random.default_rng(18), np.linspace(0, 2 * np.pi, 30, endpoint=False)
    inner = rng.uniform(-0.9, 0.9, (150, 2))
    points = np.vstack(
        [np.column_stack([np.cos(angles), np.sin(angles)]), inner[np.hypot(*inner.T) < 0.9]]
    )
    mesh = meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), [("triangle", Delaunay(points).simplices)])
    meshio.write(tmp_path / "disc.msh", mesh, file_format="gmsh22", binary=False)
    mesh, problem = skfem.Mesh.load(tmp_path / "disc.msh"), None
    for level in range(4):
        problem = on_basis(skfem.Basis(mesh.refined(level), skfem.ElementTriP1()), problem)
    result = assert_agrees_with_piqp(problem, -10)
    assert max(result.iterations, fv.solve(on_basis(problem.space.basis)).iterations) <= 5
    fv.write_vtk(tmp_path / "disc.vtu", problem.space, result)
    data = meshio.read(tmp_path / "disc.vtu").point_data
    assert data["contact"].sum() == pytest.approx(result.contact.sum())
    assert data["multiplier"].sum() == pytest.approx(result.multiplier.sum())


@pytest.mark.parametrize(
    ("cells", "element"), [(8, skfem.ElementTetP1()), (4, skfem.ElementTetP2())]
)
def test_three_dimensions(cells, element):
    def make(n):
        mesh = skfem.MeshTet.init_tensor(*[np.linspace(-1, 1, n + 1)] * 3)
        return on_basis(skfem.Basis(mesh, element), (lambda: make(n // 2)) if n > 2 else None)

    assert_agrees_with_piqp(make(cells), -10)


def assert_complementary(x, force, box):
    assert np.all((box.lower <= x) & (x <= box.upper))
    assert np.abs(x - np.clip(x - force, box.lower, box.upper)).max() < 1e-9
    assert np.any(x == box.lower)
    assert np.any(x == box.upper)


@pytest.mark.parametrize(
    ("cells", "element"),
    [(30, skfem.ElementTriP1()), (16, skfem.ElementTriP2()), (150, skfem.ElementTriP1())],
)
@pytest.mark.parametrize("speed", [20, 500])
def test_convection_with_two_sided_bounds(cells, element, speed):
    V = fv.H1(square(cells, element), dirichlet=0)
    form = skfem.BilinearForm(
        lambda u, v, _: dot(grad(u), grad(v)) + speed * (grad(u)[0] + grad(u)[1] / 2) * v
    )
    matrix = assembled(fv.Problem(V, lambda x: x), form)[0]
    load = 20 * speed * np.sin(9 * V.nodes[0] + 4 * V.nodes[1]) / V.dim
    problem = fv.Problem(V, fv.WeakForm(V, form, load), fv.Box(V, -0.3, 0.4))
    x = fv.solve(problem, method="newton").x
    assert_complementary(x, matrix @ x - load, problem.constraint)


def test_a_matrix_on_which_plain_active_sets_cycle():
    # Ben Gharbia and Gilbert's P-matrix, from the start at which Newton's minimum method cycles.
    matrix, V = np.array([[1, 0, 2], [2, 1, 0], [0, 2, 1.0]]), fv.Euclidean(3)
    for start in ([1, 0, 0], [0, 5, 0], 0):
        result = fv.solve(fv.Problem(V, fv.WeakForm(V, matrix, 1), fv.Box(V, 0)), start, "newton")
        assert result.x == pytest.approx([1 / 3] * 3)


@pytest.mark.parametrize("seed", range(25))
def test_random_positive_definite_matrices(seed):
    rng, V = np.random.default_rng(seed), fv.Euclidean(40)
    root, other = rng.standard_normal((2, 40, 40))
    matrix = (
        root[:, :20] @ root[:, :20].T
        + 10.0 ** rng.uniform(-2, 2) * (other - other.T)
        + 1e-3 * np.eye(40)
    )
    load, box = (
        30 * rng.standard_normal(40),
        fv.Box(V, -0.2, np.where(np.arange(40) % 5, 0.2, np.inf)),
    )
    x = fv.solve(
        fv.Problem(V, fv.WeakForm(V, sparse.coo_array(matrix), load), box), method="newton"
    ).x
    assert_complementary(x, matrix @ x - load, box)


def test_a_cold_start_on_a_fine_line_does_not_creep():
    V = fv.H1(
        skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 20_001)), skfem.ElementLineP1()), dirichlet=0
    )
    result = fv.solve(fv.Problem(V, fv.WeakForm(V, LAPLACE, -2), fv.Box(V, -0.09)))
    assert result.iterations < 60
    assert (
        V.error(result.x, lambda t: np.maximum(abs(t - 0.5) - 0.2, 0) ** 2 - 0.09, norm="L2") < 1e-8
    )


@pytest.mark.parametrize("assemble_yourself", [False, True])
def test_a_nonlinear_form(assemble_yourself):
    V = fv.H1(square(12), dirichlet=lambda x: x[0])

    @skfem.LinearForm
    def surface(v, w):
        return (
            dot(grad(w.u), grad(v)) * (1 + 1 / np.sqrt(1 + dot(grad(w.u), grad(w.u)))) + w.u**3 * v
        )

    @skfem.BilinearForm
    def tangent(u, v, w):
        area = np.sqrt(1 + dot(grad(w.u), grad(w.u)))
        bent = dot(grad(w.u), grad(u)) * dot(grad(w.u), grad(v)) / area**3
        return dot(grad(u), grad(v)) * (1 + 1 / area) - bent + 3 * w.u**2 * u * v

    forms = [surface, tangent]
    if assemble_yourself:
        forms = [lambda u, form=form: form.assemble(V.basis, u=u) for form in forms]
    box = fv.Box(V, None, 1.5)
    newton = fv.solve(fv.Problem(V, fv.WeakForm(V, forms[0], 60, jacobian=forms[1]), box))
    differenced = fv.solve(fv.Problem(V, fv.WeakForm(V, forms[0], 60), box))
    assert newton.iterations <= 6
    assert newton.contact.any()
    assert np.array_equal(differenced.contact, newton.contact)
    assert V.distance(newton.x, differenced.x) < 1e-7


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_scaling_changes_nothing(scale):
    problem = gallery.obstacle(16)
    result = fv.solve(fv.Problem(problem.space, scale * problem.operator, problem.constraint))
    assert result.contact is not None
    assert result.x == pytest.approx(fv.solve(problem).x, abs=1e-12)


def test_singular_jacobians():
    V = fv.H1(square(4))
    resting = fv.Problem(V, fv.WeakForm(V, LAPLACE, -1), fv.Box(V, 2))
    assert fv.solve(resting, 50).x == pytest.approx(2)
    for method in ("auto", "newton"):
        with pytest.warns(fv.ConvergenceWarning):
            assert not fv.solve(
                fv.Problem(V, fv.WeakForm(V, LAPLACE, 1), fv.Box(V, 2)), 3, method, max_iter=300
            ).converged


def test_a_coarser_problem_must_be_coarser():
    problem = gallery.obstacle(4)
    with pytest.raises(ValueError, match="fewer unknowns"):
        fv.solve(fv.Problem(problem.space, problem.operator, coarser=problem))
