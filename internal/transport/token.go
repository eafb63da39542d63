package transport

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/base32"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"hash/crc32"
	"strings"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
)

const (
	tokenPrefix  = "fluid-"
	tokenVersion = 1
)

var (
	tokenEncoding = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)

	errNotToken   = errors.New(`that is not a join token: run "fluidctl invite" on a core node, and pass the word that it prints`)
	errMistyped   = errors.New(`the join token is mistyped or cut short: copy the whole word that "fluidctl invite" printed`)
	errNewerToken = errors.New("the join token was made by a newer FluidFS: upgrade this machine")
)

// Token invites one node into a cluster. It lets each side check the other:
// the joiner knows the cluster by its fingerprint, and the cluster knows the
// joiner by the secret.
type Token struct {
	// Addrs are core nodes to ask, in order.
	Addrs []string
	// Edge and Expires are for people to read. What counts is the cluster's
	// record of the invitation, and the cluster's clock.
	Edge    bool
	Expires time.Time

	cluster [sha256.Size]byte
	secret  secret
}

type secret [16]byte

func (s secret) id() [32]byte { return sha256.Sum256(s[:]) }

// NewToken returns a token with a fresh secret. It admits nobody until its ID
// is recorded where Config.Admit will look.
func (c *Credentials) NewToken(addrs []string, edge bool, expires time.Time) Token {
	t := Token{Addrs: addrs, Edge: edge, Expires: time.Unix(expires.Unix(), 0), cluster: fingerprint(c.authority)}
	rand.Read(t.secret[:])
	return t
}

// ID names the invitation without revealing its secret.
func (t Token) ID() [32]byte { return t.secret.id() }

// Cluster returns what Credentials.Cluster does on the nodes that t invites to.
func (t Token) Cluster() string { return hex.EncodeToString(t.cluster[:]) }

// String returns the token, secret included, as one word that needs no quoting.
func (t Token) String() string { return spell(codec.Append([]byte{tokenVersion}, t.fields)) }

func spell(body []byte) string {
	return tokenPrefix + tokenEncoding.EncodeToString(binary.BigEndian.AppendUint32(body, crc32.ChecksumIEEE(body)))
}

// ParseToken reads what String wrote, ignoring space around it.
func ParseToken(word string) (Token, error) {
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
	if spell(body) != word {
		return Token{}, errMistyped
	}
	if body[0] > tokenVersion {
		return Token{}, errNewerToken
	}
	var t Token
	if body[0] != tokenVersion || codec.Decode(body[1:], t.fields) != nil {
		return Token{}, errNotToken
	}
	return t, nil
}

func (t *Token) fields(c *codec.Codec) {
	c.Fixed(t.secret[:])
	c.Fixed(t.cluster[:])
	c.Bool(&t.Edge)
	c.Time(&t.Expires)
	codec.Slice(c, &t.Addrs, func(addr *string, c *codec.Codec) { c.String(addr) })
}
