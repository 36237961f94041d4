"""What is asked of data and estimates: each is a function of cells and laws."""
