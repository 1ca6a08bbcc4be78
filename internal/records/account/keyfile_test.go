package account

import (
	"bytes"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"golang.org/x/crypto/ssh"
)

// savedKey is a key in one of its forms, without a last line feed.
type savedKey struct {
	text        string
	fingerprint Fingerprint
}

func savedKeys(t *testing.T, seed byte) map[string]savedKey {
	public := ed25519.NewKeyFromSeed(bytes.Repeat([]byte{seed}, ed25519.SeedSize)).Public()
	key := must(ssh.NewPublicKey(public))
	ofSSH, body := Fingerprint(ssh.FingerprintSHA256(key)), base64.StdEncoding.EncodeToString(key.Marshal())
	entity := must(openpgp.NewEntity("Łucja", "", "l@example.org", &packet.Config{Algorithm: packet.PubKeyAlgoEdDSA}))
	var binary bytes.Buffer
	if err := entity.Serialize(&binary); err != nil {
		t.Fatal(err)
	}
	ofPGP := Fingerprint(fmt.Sprintf("%X", entity.PrimaryKey.Fingerprint))
	inPEM := pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: must(x509.MarshalPKIXPublicKey(public))})
	return map[string]savedKey{
		"line":      {"ssh-ed25519 " + body + " Łucja: not the PRIVATE KEY", ofSSH},
		"bare line": {"ssh-ed25519 " + body, ofSSH},
		"RFC 4716":  {ssh2Header + "\nComment: \"work\"\n" + body + "\n---- END SSH2 PUBLIC KEY ----", ofSSH},
		"PEM":       {strings.TrimSpace(string(inPEM)), ofSSH},
		"armored":   {must(armored(binary.Bytes())), ofPGP},
		"binary":    {binary.String(), ofPGP},
	}
}

func fingerprints(keys []Key) (all []Fingerprint) {
	for _, key := range keys {
		all = append(all, key.Fingerprint)
	}
	return all
}

func TestEveryMixOfKeysIsReadWhole(t *testing.T) {
	firsts, seconds := savedKeys(t, 1), savedKeys(t, 2)
	for firstForm, first := range firsts {
		for secondForm, second := range seconds {
			for _, between := range []string{"", "\n", "\r\n\r\n# old laptop\r\n", "\n\ufeff"} {
				keys, err := ParseKeys([]byte(first.text + between + second.text))
				if got := fingerprints(keys); err != nil || !slices.Equal(got, []Fingerprint{first.fingerprint, second.fingerprint}) {
					t.Errorf("%s, %q, %s gave %v, %v", firstForm, between, secondForm, got, err)
				}
			}
		}
	}
}

func TestBlocksAreReadAsTheyWerePasted(t *testing.T) {
	pgp := savedKeys(t, 1)["armored"]
	for _, saved := range []string{
		"pub   ed25519 2024-01-01 [SC]\nuid   Łucja\n\n" + pgp.text + "\nRegards\n",
		strings.Replace(pgp.text, "\n\n", "\n", 1),
		strings.Replace(pgp.text, "\n\n", "\nComment: mine\n\n", 1),
		strings.ReplaceAll(pgp.text, "\n", "\n\n    "),
	} {
		if keys, err := ParseKeys([]byte(saved)); err != nil || !slices.Equal(fingerprints(keys), []Fingerprint{pgp.fingerprint}) {
			t.Errorf("%q gave %v, %v", saved, fingerprints(keys), err)
		}
	}
}

func TestNoKeyIsSkippedBesideAGoodOne(t *testing.T) {
	good, other := savedKeys(t, 1), savedKeys(t, 2)
	line, block, binary := other["bare line"].text, other["armored"].text, other["binary"].text
	unsigned := binary[:2+int(binary[1])] // the primary key's packet alone
	for _, bad := range []struct{ text, says string }{
		{line[:40], "is not a public key"},
		{strings.Fields(line)[1], "is not a public key"},
		{"no-pty " + line, "would not enforce"},
		{block[:strings.Index(block, "-----END")] + line, "END line is missing"},
		{block[len(pgpHeader):], "line"},
		{strings.Replace(block, "-----END", line+"\n-----END", 1), "an SSH key is inside"},
		{must(armored([]byte(good["binary"].text + unsigned))), "cannot be used"},
		{unsigned, "cannot be used"},
		{binary[:len(binary)-5], "damaged"},
		{"-----BEGIN CERTIFICATE-----\nMIIB\n-----END CERTIFICATE-----", "neither an SSH key"},
		{"-----BEGIN OPENSSH " + "PRIVATE KEY-----\nb3Bl", "this is a private key"},
		{"PuTTY-User-Key-File-3: ssh-ed25519", "this is a private key"},
		{inUTF16(line), "mixes plain text with UTF-16"},
	} {
		for _, form := range []string{"RFC 4716", "armored", "binary"} {
			if keys, err := ParseKeys([]byte(good[form].text + "\n" + bad.text)); err == nil || !strings.Contains(err.Error(), bad.says) {
				t.Errorf("%s and %.50q gave %v, %v; want %q", form, bad.text, fingerprints(keys), err, bad.says)
			}
		}
	}
}
