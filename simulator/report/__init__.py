"""Tables, files, plots and the page. Matplotlib, Jinja2, Rich and numba load only when they are needed."""
