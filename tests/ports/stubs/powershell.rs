//! A stub for `powershell.exe`, which does nothing under Wine. It stores the last script that it
//! was given on standard input.

fn main() -> std::io::Result<()> {
    std::fs::write(
        r"C:\powershell.log",
        std::io::read_to_string(std::io::stdin())?,
    )
}
