//! Compiles every file in `proto/dagstow/v1` to Rust, without a system protoc.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::{env, fs};

use protox::prost_reflect::DescriptorPool;

const PACKAGE: &str = ".dagstow.v1";
/// The JSON of what people write leaves empty fields out. That of results shows every field, so
/// that a script finds `startSeconds` even where it is 0.
const TERSE_FILES: [&str; 3] = ["cluster.proto", "constraints.proto", "workflow.proto"];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let out = PathBuf::from(env::var("OUT_DIR")?);

    let mut files = Vec::new();
    for entry in fs::read_dir("proto/dagstow/v1")? {
        files.push(entry?.path());
    }
    files.retain(|path| path.extension().is_some_and(|extension| extension == "proto"));
    files.sort();
    let mut compiler = protox::Compiler::new(["proto"])?;
    compiler.include_source_info(true).include_imports(true).open_files(files)?;
    let descriptors = compiler.encode_file_descriptor_set();
    fs::write(out.join("descriptors.bin"), &descriptors)?;

    tonic_prost_build::configure()
        .btree_map(".")
        .codec_path("crate::proto::codec::GuardedCodec")
        .boxed(".dagstow.v1.Task.slurm")
        .server_mod_attribute(".", "#[doc(hidden)]")
        .compile_fds(compiler.file_descriptor_set())?;

    let terse = terse_messages(&compiler.descriptor_pool());
    json_builder(&descriptors, &out.join("terse"))?.build(&terse)?;
    json_builder(&descriptors, &out.join("full"))?
        .emit_fields()
        .exclude(terse)
        .build(&[PACKAGE])?;
    Ok(())
}

fn terse_messages(pool: &DescriptorPool) -> Vec<String> {
    pool.all_messages()
        .filter(|message| {
            TERSE_FILES.iter().any(|file| message.parent_file().name().ends_with(file))
        })
        .map(|message| format!(".{}", message.full_name()))
        .collect()
}

fn json_builder(descriptors: &[u8], out: &Path) -> std::io::Result<pbjson_build::Builder> {
    fs::create_dir_all(out)?;
    let mut builder = pbjson_build::Builder::new();
    builder.register_descriptors(descriptors)?.btree_map(["."]).out_dir(out);
    Ok(builder)
}
