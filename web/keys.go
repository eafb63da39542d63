package web

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"
)

// A link's key may be left in a terminal or a browser's history, so the page trades it
// for one that lasts.
const (
	linkLife     = time.Hour
	sessionLife  = 7 * 24 * time.Hour
	downloadLife = 10 * time.Minute
)

// purpose is what a key opens.
type purpose byte

const (
	forConsole  purpose = iota + 1
	forDownload         // of the one version that the key names
)

// signer makes keys, and keeps no record of them. Its secret is never stored, so a key
// is worth nothing to a program that takes over the port when the node has stopped.
type signer struct{ secret [32]byte }

func newSigner() (s signer) {
	rand.Read(s.secret[:])
	return s
}

var keyEncoding = base64.RawURLEncoding.Strict()

// sign returns a key: a MAC, then the expiry and the subject that it covers.
func (s *signer) sign(p purpose, subject []byte, life time.Duration) (key string, expires time.Time) {
	expires = time.Now().Add(life).Truncate(time.Second).UTC()
	claim := append(binary.BigEndian.AppendUint64(nil, uint64(expires.Unix())), subject...)
	return keyEncoding.EncodeToString(slices.Concat(s.mac(p, claim), claim)), expires
}

func (s *signer) verify(p purpose, key string) (subject []byte, good bool) {
	const expiryBytes = 8
	data, err := keyEncoding.DecodeString(key)
	if err != nil || len(data) < sha256.Size+expiryBytes {
		return nil, false
	}
	mac, claim := data[:sha256.Size], data[sha256.Size:]
	if !hmac.Equal(mac, s.mac(p, claim)) || time.Now().Unix() >= int64(binary.BigEndian.Uint64(claim)) {
		return nil, false
	}
	return claim[expiryBytes:], true
}

func (s *signer) mac(p purpose, claim []byte) []byte {
	h := hmac.New(sha256.New, s.secret[:])
	h.Write([]byte{byte(p)})
	h.Write(claim)
	return h.Sum(nil)
}

var errNoKey = refusal{http.StatusUnauthorized, errors.New("the key is missing or has expired: fluidctl web prints a link with a new one")}

func bearer(r *http.Request) string {
	if scheme, key, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		return key
	}
	return ""
}

func (s *Server) hasKey(r *http.Request) bool {
	_, good := s.keys.verify(forConsole, bearer(r))
	return good
}

// locked lets only the holder of a key through.
func (s *Server) locked(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if s.hasKey(r) {
			next.ServeHTTP(w, r)
		} else {
			refuse(w, errNoKey)
		}
	})
}
