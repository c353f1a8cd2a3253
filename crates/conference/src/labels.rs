//! Enums whose values are the values of a metric label.

/// Declares an enum whose values are the values of a metric label.
#[macro_export]
macro_rules! labels {
    ($(#[$doc:meta])* $name:ident { $($(#[$item_doc:meta])* $item:ident = $label:literal,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[allow(missing_docs, unreachable_pub)]
        pub enum $name { $($(#[$item_doc])* $item,)* }

        #[allow(unreachable_pub)]
        impl $name {
            /// The label of each value, indexed by the value.
            pub const LABELS: &[&str] = &[$($label),*];
        }
    };
}
