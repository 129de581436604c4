"""Result files: .npz, .csv and folders of Parquet parts."""
