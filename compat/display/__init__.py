"""Text, LaTeX, HTML and pictures of sets, cones, problems, estimates and proofs."""

from compat.display.derivation import named_multipliers
from compat.display.document import Explanation
from compat.display.escapes import for_documents
from compat.display.explanations import estimate_html, explain, fit_html
from compat.display.latex import formula, latex
from compat.display.pictures import plot
from compat.display.trees import Tree, tree
