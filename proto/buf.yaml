version: v2
lint:
  use:
    - STANDARD
  except:
    # Python stubs import by the file's path, and the import package `supersplit` is the solver.
    - PACKAGE_DIRECTORY_MATCH
breaking:
  use:
    - FILE
