"""The workspaces of matRad and pyRadPlan."""
