//! Reads a crate's modules and the paths that each one names. It works on tokens, so it also sees inside macros.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use proc_macro2::{Delimiter, Spacing, TokenStream, TokenTree};

/// The segments of a path. A module's own path starts with `crate`.
pub(crate) type Segments = Vec<String>;

pub(crate) struct Import {
    /// The name that it brings into scope, or `*`.
    pub(crate) name: String,
    pub(crate) path: Segments,
    pub(crate) is_reexport: bool,
}

#[derive(Default)]
pub(crate) struct Module {
    pub(crate) imports: Vec<Import>,
    /// Every path and single identifier outside `use` declarations.
    pub(crate) mentions: BTreeSet<Segments>,
    pub(crate) defines: BTreeSet<String>,
}

pub(crate) type Modules = BTreeMap<Segments, Module>;

/// The modules of the crate whose root is `file`, without those marked `#[cfg(test)]`.
pub(crate) fn read_crate(file: &Path) -> Modules {
    let mut modules = Modules::new();
    scan(tokens_of(file), &["crate".to_owned()], file.parent().unwrap(), &mut modules);
    modules
}

fn tokens_of(file: &Path) -> TokenStream {
    let text = fs::read_to_string(file).unwrap_or_else(|error| panic!("{}: {error}", file.display()));
    text.parse().unwrap_or_else(|error| panic!("{}: {error}", file.display()))
}

/// Adds `stream` to the module `at`, whose children's files are in `folder`.
fn scan(stream: TokenStream, at: &[String], folder: &Path, modules: &mut Modules) {
    let tokens: Vec<TokenTree> = stream.into_iter().collect();
    let (mut rest, mut is_public, mut is_test, mut own_file) = (tokens.as_slice(), false, false, None);
    modules.entry(at.to_vec()).or_default();
    while let [first, after @ ..] = rest {
        let module = modules.get_mut(at).unwrap();
        rest = after;
        match (first, after) {
            (TokenTree::Ident(word), _) if word == "pub" => {
                is_public = true;
                rest = if matches!(after, [TokenTree::Group(_), ..]) { &after[1..] } else { after };
                continue;
            }
            (TokenTree::Punct(_), [TokenTree::Group(attribute), ..]) if is_punct(first, '#') => {
                let text = attribute.stream().to_string().replace([' ', '"'], "");
                is_test |= text == "cfg(test)";
                own_file = text.strip_prefix("path=").map(|path| folder.join(path)).or(own_file);
                scan(attribute.stream(), at, folder, modules);
                rest = &after[1..];
                continue;
            }
            (TokenTree::Ident(word), [next, ..]) if word == "use" && !is_punct(next, '<') => {
                let end = after.iter().position(|token| is_punct(token, ';')).unwrap();
                if !is_test {
                    add_imports(&after[..end], &[], is_public, &mut module.imports);
                }
                rest = &after[end..];
            }
            (TokenTree::Ident(word), [TokenTree::Ident(name), body, ..]) if word == "mod" => {
                let (child, folder) = ([at, &[name.to_string()]].concat(), folder.join(name.to_string()));
                let file = Some(folder.join("mod.rs")).filter(|it| it.exists()).unwrap_or(folder.with_extension("rs"));
                let file = own_file.take().unwrap_or(file);
                let folder = if file.ends_with("mod.rs") { file.with_file_name("") } else { folder };
                match body {
                    _ if is_test => {}
                    TokenTree::Group(body) => scan(body.stream(), &child, &folder, modules),
                    _ => scan(tokens_of(&file), &child, &folder, modules),
                }
                rest = &after[2..];
            }
            (TokenTree::Ident(word), _) => {
                let mut path = vec![word.to_string()];
                if ["struct", "enum", "trait", "type", "fn", "const", "static"].iter().any(|it| word == it) {
                    module.defines.extend(after.first().map(TokenTree::to_string));
                }
                while let [TokenTree::Punct(a), b, TokenTree::Ident(segment), more @ ..] = rest
                    && (a.as_char(), a.spacing()) == (':', Spacing::Joint)
                    && is_punct(b, ':')
                {
                    path.push(segment.to_string());
                    rest = more;
                }
                module.mentions.insert(path);
            }
            // Serde's attributes name functions in strings.
            (TokenTree::Literal(text), _)
                if ["\"crate::", "\"super::"].iter().any(|it| text.to_string().starts_with(it)) =>
            {
                module.mentions.insert(text.to_string().trim_matches('"').split("::").map(str::to_owned).collect());
            }
            (TokenTree::Group(group), _) => scan(group.stream(), at, folder, modules),
            _ => {}
        }
        (is_public, is_test) = (false, false);
    }
}

/// Expands a `use` tree such as `a::{b, c::d as e, f::*}`.
fn add_imports(tree: &[TokenTree], prefix: &[String], is_reexport: bool, imports: &mut Vec<Import>) {
    let (mut path, mut name) = (prefix.to_vec(), None);
    for token in tree {
        match token {
            TokenTree::Group(group) if group.delimiter() == Delimiter::Brace => {
                let tokens: Vec<TokenTree> = group.stream().into_iter().collect();
                for branch in tokens.split(|token| is_punct(token, ',')).filter(|branch| !branch.is_empty()) {
                    add_imports(branch, &path, is_reexport, imports);
                }
                return;
            }
            TokenTree::Ident(word) if word == "as" => {
                name = tree.last().map(TokenTree::to_string);
                break;
            }
            TokenTree::Ident(word) if word != "self" || path.is_empty() => path.push(word.to_string()),
            _ if is_punct(token, '*') => name = Some("*".to_owned()),
            _ => {}
        }
    }
    imports.push(Import { name: name.unwrap_or_else(|| path.last().unwrap().clone()), path, is_reexport });
}

fn is_punct(token: &TokenTree, wanted: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == wanted)
}
