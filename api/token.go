package api

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/base32"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"slices"
	"strings"
)

const (
	tokenPrefix  = "fluidapi-"
	tokenVersion = 1
)

var (
	tokenEncoding = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)

	errNotToken   = errors.New(`that is not an API token: run "fluidctl token create", and pass the word that it prints`)
	errMistyped   = errors.New(`the API token is mistyped or cut short: copy the whole word that "fluidctl token create" printed`)
	errNewerToken = errors.New("the API token was made by a newer FluidFS: upgrade this program")
	errStranger   = errors.New("the server is not of the cluster that made the token: check the address")
)

// Token is all that a client needs to reach a cluster. A node knows a token by
// its whole text, so one with any field changed opens nothing.
type Token struct {
	Secret [16]byte
	// Authority is the SHA-256 of the SubjectPublicKeyInfo of the API's authority.
	Authority [sha256.Size]byte
	// Addrs are nodes that served the API when the token was made.
	Addrs []string
}

// Text returns the token, secret included, as one word that needs no quoting.
func (t Token) Text() string {
	return spell(slices.Concat([]byte{tokenVersion}, t.Secret[:], t.Authority[:], []byte(strings.Join(t.Addrs, " "))))
}

func spell(body []byte) string {
	return tokenPrefix + tokenEncoding.EncodeToString(binary.BigEndian.AppendUint32(slices.Clip(body), crc32.ChecksumIEEE(body)))
}

// ParseToken reads what Text wrote, ignoring space around it.
func ParseToken(word string) (t Token, err error) {
	word = strings.TrimSpace(word)
	letters, ok := strings.CutPrefix(word, tokenPrefix)
	if !ok {
		return Token{}, errNotToken
	}
	raw, err := tokenEncoding.DecodeString(letters)
	if err != nil || len(raw) <= crc32.Size {
		return Token{}, errMistyped
	}
	body := raw[:len(raw)-crc32.Size]
	switch {
	case spell(body) != word:
		return Token{}, errMistyped
	case body[0] > tokenVersion:
		return Token{}, errNewerToken
	case body[0] != tokenVersion || len(body) < 1+len(t.Secret)+len(t.Authority):
		return Token{}, errNotToken
	}
	body = body[1:]
	body = body[copy(t.Secret[:], body):]
	body = body[copy(t.Authority[:], body):]
	t.Addrs = strings.Fields(string(body))
	return t, nil
}

// TLS returns a configuration that accepts the nodes of the token's cluster, at
// any address, and nobody else.
func (t Token) TLS() *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13,
		ServerName: ServerName,
		// The root is known only by its fingerprint, so the standard check has to
		// wait until the server has sent it.
		InsecureSkipVerify: true,
		VerifyConnection: func(s tls.ConnectionState) error {
			chain := s.PeerCertificates
			if len(chain) != 2 || sha256.Sum256(chain[1].RawSubjectPublicKeyInfo) != t.Authority {
				return errStranger
			}
			roots := x509.NewCertPool()
			roots.AddCert(chain[1])
			_, err := chain[0].Verify(x509.VerifyOptions{DNSName: ServerName, Roots: roots})
			return err
		},
	}
}
