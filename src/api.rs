pub const DEFAULT_GRPC_ADDR: &str = "127.0.0.1:50051";
pub fn token_lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    text.lines().enumerate()
}
