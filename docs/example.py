"""Train a linear SVM on the Wisconsin breast cancer data, as scikit-learn ships it."""

from sklearn.datasets import load_breast_cancer

from nonsmooth import minimize
from nonsmooth.objectives import L2, BinaryHinge

X, y = load_breast_cancer(return_X_y=True)
loss = BinaryHinge(X, y, fit_intercept=True)
result = minimize(loss + L2(1e-2), method="sublbfgs")

coef, intercept = loss.unpack(result.x)
print(f"value    {result.fun:.7f}")
print(f"gap      {result.gap:.1e}")
print(f"accuracy {((X @ coef + intercept > 0) == y).mean():.3f}")
print(result.message)
