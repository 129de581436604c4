"""What Sable stores: folders of parts, result files, and the data of earlier releases."""
