"""Models written as a user would write them. Each is a file that `jaxrom run` takes."""
