//! Flags that take a folder in the place of a file.

use std::path::{Path, PathBuf};
use std::{fs, io};

use super::Failure;

const EXTENSIONS: [&str; 3] = ["yaml", "yml", "json"];

pub fn is_manifest(path: &Path) -> bool {
    let extension = path.extension().unwrap_or_default();
    EXTENSIONS.iter().any(|known| extension.eq_ignore_ascii_case(known))
}

/// `paths`, with the wanted files below each folder in its place.
pub fn open_folders(
    paths: &[PathBuf],
    is_wanted: fn(&Path) -> bool,
) -> Result<Vec<PathBuf>, Failure> {
    let mut files = Vec::new();
    for path in paths {
        if path.is_dir() {
            let blame = |error| Failure::Unreadable { file: path.display().to_string(), error };
            collect(path, is_wanted, &mut files).map_err(blame)?;
        } else {
            files.push(path.clone());
        }
    }
    Ok(files)
}

/// Skips what is hidden, and links to folders, which could lead in a circle.
fn collect(
    folder: &Path,
    is_wanted: fn(&Path) -> bool,
    files: &mut Vec<PathBuf>,
) -> io::Result<()> {
    let mut entries = fs::read_dir(folder)?.collect::<io::Result<Vec<_>>>()?;
    entries.retain(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."));
    entries.sort_by_key(fs::DirEntry::file_name);
    for entry in entries {
        let path = entry.path();
        if entry.file_type()?.is_dir() {
            collect(&path, is_wanted, files)?;
        } else if path.is_file() && is_wanted(&path) {
            files.push(path);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_stands_for_the_manifests_below_it() {
        let root = tempfile::tempdir().unwrap();
        for file in
            ["b.yaml", "a/c.YML", "a/notes.md", ".git/d.json"].map(|name| root.path().join(name))
        {
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, "").unwrap();
        }
        std::os::unix::fs::symlink(root.path(), root.path().join("a/circle")).unwrap();
        let files = open_folders(&[root.path().into(), "-".into()], is_manifest).ok().unwrap();
        assert_eq!(files, [root.path().join("a/c.YML"), root.path().join("b.yaml"), "-".into()]);
    }
}
