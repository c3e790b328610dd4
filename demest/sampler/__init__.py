"""The compiled samplers. They see plain arrays, never labels."""
