//! Enumerations that options choose from, which print and parse as Ceres spells them.

/// One of them, whichever it is.
pub trait Choice: std::fmt::Display {
    /// Becomes the variant of this name.
    fn choose(&mut self, name: &str) -> crate::error::Result<()>;
}

/// Defines such an enumeration. The first variant is the default.
#[doc(hidden)]
#[macro_export]
macro_rules! __choice {
    ($(#[$doc:meta])* $name:ident { $(#[$first_doc:meta])* $first:ident = $first_text:literal, $($(#[$variant_doc:meta])* $variant:ident = $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum $name {
            $(#[$first_doc])*
            #[default]
            $first,
            $($(#[$variant_doc])* $variant,)*
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(match self { Self::$first => $first_text, $(Self::$variant => $text,)* })
            }
        }

        impl $crate::choice::Choice for $name {
            fn choose(&mut self, name: &str) -> $crate::error::Result<()> {
                name.parse().map(|chosen| *self = chosen)
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::error::Error;

            /// Accepts the printed name in any letter case.
            fn from_str(name: &str) -> $crate::error::Result<Self> {
                match name.to_ascii_uppercase().as_str() {
                    $first_text => Ok(Self::$first),
                    $($text => Ok(Self::$variant),)*
                    _ => Err($crate::error::invalid!("{name:?} is not one of {}", [$first_text, $($text),*].join(", "))),
                }
            }
        }
    };
}

pub use __choice as choice;
