//! Enums whose variants have names outside the program.

/// Declares an enum with `ALL` and `name`, from one list, so that neither can lack a variant.
macro_rules! named_enum {
    (
        $(#[$about:meta])*
        $visibility:vis enum $type:ident {
            $($(#[$note:meta])* $variant:ident = $name:literal,)*
        }
    ) => {
        $(#[$about])*
        $visibility enum $type {
            $($(#[$note])* $variant,)*
        }

        impl $type {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

pub(crate) use named_enum;
