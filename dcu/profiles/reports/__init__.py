"""What people see of the meters' data: exports, completeness, energy and logs."""
