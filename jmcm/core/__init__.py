"""Arrays with no statistics in them: matrix algebra, ragged panels and partitions."""
