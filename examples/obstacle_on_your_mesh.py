"""A loaded membrane over a tilted floor, on an L-shaped mesh."""

import skfem
from skfem.helpers import dot, grad

import funcvi as fv

mesh = skfem.MeshTri.init_lshaped().refined(2)  # or skfem.Mesh.load("mesh.msh")
laplace = skfem.BilinearForm(lambda u, v, w: dot(grad(u), grad(v)))


def make(level):
    V = fv.H1(skfem.Basis(mesh.refined(level), skfem.ElementTriP1()), dirichlet=0)
    floor = fv.Box(V, lower=lambda x: -0.4 + 0.1 * x[0])
    return fv.Problem(V, fv.WeakForm(V, laplace, load=-8), floor)


print(fv.refinement_study(make, cells=range(5)))
problem = make(4)
result = fv.solve(problem)
print(f"{result.contact.sum()} nodes touch the floor, which carries {result.multiplier.sum():.4f}")
fv.write_vtk("membrane.vtu", problem.space, result)
fv.plot.solution(problem, result).figure.savefig("membrane.png")
