int T;
array[T] int counts, weekday;
real population, gamma, first_count_location, reported, least, visible_fall, leak;
matrix[7, 6] contrasts;
// The mode, and the Cholesky factor of the inverse of its curvature.
int N;
vector[N] centre;
matrix[N, N] curvature_scale;
