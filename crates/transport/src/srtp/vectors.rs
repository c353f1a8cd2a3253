//! The worked examples of RFC 3711 appendix B and RFC 7714 sections 16 and 17.

use super::*;

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<u8> =
        text.chars().filter_map(|digit| digit.to_digit(16)).map(|digit| digit as u8).collect();
    digits.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect()
}

#[test]
fn rfc_3711_keystream() {
    let (key, salt) =
        (hex("2B7E151628AED2A6ABF7158809CF4F3C"), hex("F0F1F2F3F4F5F6F7F8F9FAFBFCFD"));
    let mut packet = vec![0; 12 + 48];
    Cipher::from_session_keys(Profile::Aes128CmSha1_80, &key, &[], &salt).seal_rtp(
        &mut packet,
        0,
        12,
        PacketId { ssrc: Ssrc(0), index: 0 },
    );
    let expected = "E03EAD0935C95E80E166B16DD92B4EB4 D23513162B02D0F72A43A2FE4A5F97AB 41E95B3BB0A2E8DD477901E4FCA894C0";
    assert_eq!(packet[12..60], hex(expected));
}

#[test]
fn rfc_3711_key_derivation() {
    let master = hex("E1F97A0D3E018BE0D64FA32C06DE4139 0EC675AD498AFEEBB6960B3AABE6");
    let derive = |label, len| derive(Profile::Aes128CmSha1_80, &master, label, len);
    assert_eq!(derive(0, 16), hex("C61E7A93744F39EE10734AFE3FF7A087"));
    assert_eq!(derive(1, 20), hex("CEBE321F6FF7716B6FD4AB49AF256A156D38BAA4"));
    assert_eq!(derive(2, 14), hex("30CBBC08863D8C85D49DB34A9AE1"));
}

fn gcm(profile: Profile) -> Cipher {
    let key: Vec<u8> = (0..profile.lengths().0 as u8).collect();
    Cipher::from_session_keys(profile, &key, &[], b"Quid pro quo")
}

#[test]
fn rfc_7714_rtp() {
    let (header, packet) =
        (hex("8040f17b 8041f8d3 5501a0b2"), PacketId { ssrc: Ssrc(0x5501_A0B2), index: 0xF17B });
    let plain = [&header[..], b"Gallia est omnis divisa in partes tres"].concat();
    for (profile, sealed) in [
        (
            Profile::Aes128Gcm,
            "f24de3a3 fb34de6c acba861c 9d7e4bca be633bd5 0d294e6f 42a5f47a 51c7d19b 36de3adf 8833899d 7f27beb1 6a9152cf 765ee439 0cce",
        ),
        (
            Profile::Aes256Gcm,
            "32b1de78 a822fe12 ef9f78fa 332e33aa b1801238 9a58e2f3 b50b2a02 76ffae0f 1ba63799 b87b7aa3 db36dfff d6b0f9bb 7878d7a7 6c13",
        ),
    ] {
        let (mut buffer, mut opened) = (plain.clone(), Vec::new());
        gcm(profile).seal_rtp(&mut buffer, 0, 12, packet);
        assert_eq!(buffer[12..], hex(sealed));
        gcm(profile).open_rtp(&buffer, 12, packet, &mut opened).unwrap();
        assert_eq!(opened, plain);
    }
}

#[test]
fn rfc_7714_rtcp() {
    let (ssrc, mut opened) = (Ssrc(0x4D61_7273), Vec::new());
    let plain = hex(
        "81c8000d 4d617273 4e545031 4e545032 52545020 0000042a 0000e930 4c756e61 deadbeef deadbeef deadbeef deadbeef deadbeef",
    );
    for (profile, sealed) in [
        (
            Profile::Aes128Gcm,
            "63e94885 dcdab67c a727d766 2f6b7e99 7ff5c0f7 6c06f32d c676a5f1 730d6fda 4ce09b46 86303ded 0bb9275b c84aa458 96cf4d2f c5abf872 45d9eade 800005d4",
        ),
        (
            Profile::Aes256Gcm,
            "d50ae4d1 f5ce5d30 4ba297e4 7d470c28 2c3ece5d bffe0a50 a2eaa5c1 110555be 8415f658 c61de047 6f1b6fad 1d1eb30c 4446839f 57ff6f6c b26ac3be 800005d4",
        ),
    ] {
        let mut buffer = plain.clone();
        gcm(profile).seal_rtcp(&mut buffer, 0, ssrc, ENCRYPTED | 0x5D4);
        assert_eq!(buffer[8..], hex(sealed));
        assert_eq!(
            (gcm(profile).open_rtcp(&buffer, ssrc, &mut opened), &opened),
            (Some(0x5D4), &plain)
        );
    }
    let only_tagged = [plain.clone(), hex("841dd968 3dd78ec9 2ae58790 125f62b3 000005d4")].concat();
    assert_eq!(
        (gcm(Profile::Aes128Gcm).open_rtcp(&only_tagged, ssrc, &mut opened), opened),
        (Some(0x5D4), plain)
    );
}
