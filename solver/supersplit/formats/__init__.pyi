from .arrays.references import read_matrix as read_matrix
from .arrays.references import read_vector as read_vector
from .native.problem_file import save as save
from .plans.dicom import save_dose as save_dose
from .plans.importing import import_case as import_case
from .plans.matrad.workspace import save_weights as save_weights
