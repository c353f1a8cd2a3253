//! libvpx's VP8 decoder. It is loaded when first used, so that nothing needs it to build.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_long, c_uint, c_void};
use std::hash::{DefaultHasher, Hasher};
use std::ptr::{null, null_mut};
use std::sync::OnceLock;

use libloading::Library;

/// `VPX_DECODER_ABI_VERSION` of libvpx 1.8 and later, which fixes the layout of [`Image`].
const ABI_VERSION: c_int = 12;

const VPXD_GET_LAST_QUANTIZER: c_int = 267;

/// Why a decoder cannot be made.
#[derive(Debug, Clone, thiserror::Error)]
#[error("libvpx 1.8 or later is not installed (on Debian: apt-get install vpx-tools)")]
pub struct Unavailable;

/// A decoded picture.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub struct Picture {
    pub width: u32,
    pub height: u32,
    /// Of every pixel.
    pub hash: u64,
}

/// The start of `vpx_image_t`.
#[repr(C)]
struct Image {
    _format_and_colour: [c_int; 3],
    _stored_size_and_depth: [c_uint; 3],
    width: c_uint,
    height: c_uint,
    _render_size_and_chroma_shifts: [c_uint; 4],
    planes: [*const u8; 4],
    strides: [c_int; 4],
}

/// Room for a `vpx_codec_ctx_t`, which is seven words.
type Context = [usize; 16];

struct Functions {
    vp8: unsafe extern "C" fn() -> *const c_void,
    init: unsafe extern "C" fn(*mut Context, *const c_void, *const c_void, c_long, c_int) -> c_int,
    decode: unsafe extern "C" fn(*mut Context, *const u8, c_uint, *mut c_void, c_long) -> c_int,
    get_frame: unsafe extern "C" fn(*mut Context, *mut *const c_void) -> *const Image,
    control: unsafe extern "C" fn(*mut Context, c_int, ...) -> c_int,
    destroy: unsafe extern "C" fn(*mut Context) -> c_int,
    _library: Library,
}

fn load() -> Option<Functions> {
    // SAFETY: libvpx does nothing when it is loaded, and these are the signatures of its headers.
    unsafe {
        let library =
            (6..=20).rev().find_map(|major| Library::new(format!("libvpx.so.{major}")).ok())?;
        Some(Functions {
            vp8: *library.get(b"vpx_codec_vp8_dx").ok()?,
            init: *library.get(b"vpx_codec_dec_init_ver").ok()?,
            decode: *library.get(b"vpx_codec_decode").ok()?,
            get_frame: *library.get(b"vpx_codec_get_frame").ok()?,
            control: *library.get(b"vpx_codec_control_").ok()?,
            destroy: *library.get(b"vpx_codec_destroy").ok()?,
            _library: library,
        })
    }
}

/// A VP8 decoder.
pub struct Decoder {
    functions: &'static Functions,
    context: Box<Context>,
}

impl Decoder {
    /// A decoder that waits for a key frame.
    pub fn new() -> Result<Self, Unavailable> {
        static FUNCTIONS: OnceLock<Option<Functions>> = OnceLock::new();
        let functions = FUNCTIONS.get_or_init(load).as_ref().ok_or(Unavailable)?;
        let mut context = Box::<Context>::default();
        // SAFETY: the context is large enough and stays where it is; a null configuration is allowed.
        let status = unsafe {
            (functions.init)(&raw mut *context, (functions.vp8)(), null(), 0, ABI_VERSION)
        };
        if status == 0 { Ok(Self { functions, context }) } else { Err(Unavailable) }
    }

    /// Decodes one frame. `None` if libvpx refuses it or has no picture to show for it.
    pub fn decode(&mut self, frame: &[u8]) -> Option<Picture> {
        let (context, len) = (&raw mut *self.context, frame.len().try_into().ok()?);
        // SAFETY: the context is initialised, and the image is valid until the next call on it.
        let image = unsafe {
            let status = (self.functions.decode)(context, frame.as_ptr(), len, null_mut(), 0);
            (self.functions.get_frame)(context, &mut null()).as_ref().filter(|_| status == 0)?
        };
        let mut hasher = DefaultHasher::new();
        for (plane, divisor) in [1, 2, 2].into_iter().enumerate() {
            let [columns, rows] =
                [image.width, image.height].map(|side| side.div_ceil(divisor) as usize);
            for row in 0..rows {
                // SAFETY: VP8 gives I420, whose planes have these many rows and columns.
                hasher.write(unsafe {
                    let start =
                        image.planes[plane].offset(row as isize * image.strides[plane] as isize);
                    std::slice::from_raw_parts(start, columns)
                });
            }
        }
        Some(Picture { width: image.width, height: image.height, hash: hasher.finish() })
    }

    /// The base quantizer index of the last frame.
    pub fn quantizer(&mut self) -> Option<i32> {
        let mut index: c_int = 0;
        // SAFETY: the context is initialised, and this control writes one int.
        let status = unsafe {
            (self.functions.control)(
                &raw mut *self.context,
                VPXD_GET_LAST_QUANTIZER,
                &raw mut index,
            )
        };
        (status == 0).then_some(index)
    }
}

impl Drop for Decoder {
    fn drop(&mut self) {
        // SAFETY: the context is initialised, and is not used again.
        unsafe { (self.functions.destroy)(&raw mut *self.context) };
    }
}
