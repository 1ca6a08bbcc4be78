package account

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/armor"
	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"packd/internal/base/display"
)

// packetTag is the type of an OpenPGP packet, as in RFC 9580.
type packetTag uint8

const (
	secretKeyTag packetTag = 5
	publicKeyTag packetTag = 6
)

// keyPartTags follow a primary key: signatures, subkeys, markers, trust, user ids, attributes and padding.
var keyPartTags = []packetTag{2, 7, 10, 12, 13, 14, 17, 21}

// tagOf reads a packet's first byte. It returns 0 if that begins none.
func tagOf(first byte) packetTag {
	switch first >> 6 {
	case 0b11:
		return packetTag(first & 0x3f)
	case 0b10:
		return packetTag(first >> 2 & 0x0f)
	}
	return 0
}

// binaryKeyLength returns the length of the key that data begins with, or 0 if it begins with none.
func binaryKeyLength(data []byte) (int, error) {
	if tag := tagOf(data[0]); tag != publicKeyTag && tag != secretKeyTag {
		return 0, nil
	}
	rest := bytes.NewReader(data)
	packets := packet.NewOpaqueReader(rest)
	// The version is a control character, which tells a key from a letter outside ASCII.
	const lastVersion = 6
	primary, err := packets.Next()
	if err != nil || len(primary.Contents) == 0 || primary.Contents[0] < 2 || primary.Contents[0] > lastVersion {
		return 0, nil //nolint:nilerr // it is text
	}
	for rest.Len() > 0 && slices.Contains(keyPartTags, tagOf(data[len(data)-rest.Len()])) {
		if _, err := packets.Next(); err != nil {
			return 0, fmt.Errorf("the OpenPGP key is damaged, so export it again: %w", err)
		}
	}
	return len(data) - rest.Len(), nil
}

// armorPackets turns each binary key in a file into an armored one, and leaves the rest as it is.
func armorPackets(data []byte) ([]byte, error) {
	var out bytes.Buffer
	for len(data) > 0 {
		length, err := binaryKeyLength(data)
		if err != nil {
			return nil, err
		}
		if length == 0 {
			out.WriteByte(data[0])
			data = data[1:]
			continue
		}
		text, err := armored(data[:length])
		if err != nil {
			return nil, err
		}
		out.WriteString("\n" + text + "\n")
		data = data[length:]
	}
	return out.Bytes(), nil
}

func armored(packets []byte) (string, error) {
	var text strings.Builder
	encoder, err := armor.Encode(&text, openpgp.PublicKeyType, nil)
	if err != nil {
		return "", err
	}
	_, err = encoder.Write(packets)
	err = errors.Join(err, encoder.Close())
	return text.String(), err
}

// parseArmored reads the keys one by one, since openpgp.ReadKeyRing skips those that it cannot read.
func parseArmored(lines []string) (keys []Key, err error) {
	data, err := dearmor(lines)
	if err != nil {
		return nil, fmt.Errorf("the OpenPGP key is damaged, so export it again: %w", err)
	}
	for len(data) > 0 {
		length, err := binaryKeyLength(data)
		if err != nil {
			return nil, err
		}
		if length == 0 {
			return nil, errors.New("the OpenPGP block holds something other than whole keys, so export them again")
		}
		key, err := pgpKey(data[:length])
		if err != nil {
			return nil, err
		}
		keys = append(keys, key)
		data = data[length:]
	}
	return keys, nil
}

// dearmor puts the one empty line where it belongs, since pasting drops and adds such lines.
func dearmor(lines []string) ([]byte, error) {
	body := slices.DeleteFunc(slices.Clone(lines[1:]), func(line string) bool { return line == "" })
	for strings.Contains(body[0], ":") { // a header; the END line has no colon
		body = body[1:]
	}
	if slices.ContainsFunc(body, openSSHStart.MatchString) {
		return nil, errors.New("an SSH key is inside its block")
	}
	block, err := armor.Decode(strings.NewReader(pgpHeader + "\n\n" + strings.Join(body, "\n")))
	if err != nil {
		return nil, err
	}
	data, err := io.ReadAll(block.Body)
	if err == nil && len(data) == 0 {
		err = errors.New("its block is empty")
	}
	return data, err
}

func pgpKey(packets []byte) (Key, error) {
	if tagOf(packets[0]) == secretKeyTag {
		return Key{}, errPrivateKey
	}
	entity, err := openpgp.ReadEntity(packet.NewReader(bytes.NewReader(packets)))
	if err != nil {
		return Key{}, fmt.Errorf("an OpenPGP key cannot be used, so export it again or leave it out: %w", err)
	}
	var public bytes.Buffer
	if err := entity.Serialize(&public); err != nil {
		return Key{}, fmt.Errorf("encode an OpenPGP key: %w", err)
	}
	key := Key{Kind: OpenPGPKey, Fingerprint: Fingerprint(fmt.Sprintf("%X", entity.PrimaryKey.Fingerprint))}
	if identity := entity.PrimaryIdentity(); identity != nil {
		key.Comment = display.Safe(identity.Name)
	}
	key.Public, err = armored(public.Bytes())
	return key, err
}
