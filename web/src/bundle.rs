//! Joins script modules into one. A browser fetches only six files at a time, so on a far link each
//! further six would hold up the first picture by a round trip.
//!
//! It takes our own modules, and knows only the forms that they use: `import { a, b } from "./x.js";` and
//! `export class|[async] function|const NAME`, each at the start of a line, and no string that spans lines.

/// A module's file name and text.
pub type Module<'a> = (&'a str, &'a str);

/// Each module comes after those that it imports. The last one's exports are the bundle's, and an import of
/// a file that is not among them stays an import.
pub fn bundle(modules: &[Module]) -> String {
    let (mut imports, mut body) = (String::new(), String::new());
    for (index, (_, text)) in modules.iter().enumerate() {
        let (mut code, mut exports) = (String::new(), Vec::new());
        for line in text.lines().filter(|it| !is_comment(it.trim())) {
            if let Some((names, file)) = import_of(line) {
                match modules[..index].iter().position(|(name, _)| *name == file) {
                    Some(from) => code += &format!("const {names} = module{from};\n"),
                    None => {
                        let alias = format!("imported{}", imports.lines().count());
                        imports += &format!("import * as {alias} from \"./{file}\";\n");
                        code += &format!("const {names} = {alias};\n");
                    }
                }
                continue;
            }
            let exported = line.strip_prefix("export ");
            exports.extend(
                exported.and_then(|it| it.trim_start_matches("async ").split([' ', '(']).nth(1)),
            );
            code.extend([exported.unwrap_or(line).trim(), "\n"]);
        }
        let exports = exports.join(", ");
        body +=
            &format!("const module{index} = (() => {{\n{code}return {{ {exports} }};\n}})();\n");
        if index + 1 == modules.len() {
            body += &format!("export const {{ {exports} }} = module{index};\n");
        }
    }
    imports + &body
}

/// The names in their braces, and the file's name without its folder.
fn import_of(line: &str) -> Option<(&str, &str)> {
    let (names, path) = line.strip_prefix("import ")?.strip_suffix("\";")?.split_once(" from ")?;
    Some((names, path.rsplit('/').next()?))
}

/// Comments are a third of the text.
fn is_comment(line: &str) -> bool {
    let is_block = line.starts_with("/**") && line.find("*/").is_none_or(|at| at + 2 == line.len());
    line.is_empty()
        || is_block
        || ["//", "* ", "*/"].iter().any(|it| line.starts_with(it))
        || line == "*"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_module_keeps_its_own_names_and_loses_only_its_comments() {
        let first = "/**\n * Why.\n *\n */\nconst A = 1;\n/** What. */\nexport function f(x) {\n  /** @type {T} */ (x).y();\n}\n";
        let last = "import { f } from \"./parts/a.js\";\nimport { g } from \"./far.js\";\n\n// How.\nexport const A = f(g);\n";
        let wanted = "import * as imported0 from \"./far.js\";\n\
            const module0 = (() => {\nconst A = 1;\nfunction f(x) {\n/** @type {T} */ (x).y();\n}\nreturn { f };\n})();\n\
            const module1 = (() => {\nconst { f } = module0;\nconst { g } = imported0;\nconst A = f(g);\nreturn { A };\n})();\n\
            export const { A } = module1;\n";
        assert_eq!(bundle(&[("a.js", first), ("b.js", last)]), wanted);
    }
}
