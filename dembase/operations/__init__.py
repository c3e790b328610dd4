"""The methods of Counts and Values, by family. Each function takes the array as its first argument."""
