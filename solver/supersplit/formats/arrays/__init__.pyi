from .references import read_matrix as read_matrix
from .references import read_vector as read_vector
