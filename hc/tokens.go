package hc

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
)

// These keep the tokens, which are one value, within maxValueBytes.
const (
	maxTokens           = 4096
	maxTokenNameBytes   = 64
	maxTokenPrefixBytes = 512
)

// An expired token is remembered for this long if there is room, so that its
// holder hears why it is refused.
const tokenMemory = 30 * 24 * time.Hour

var (
	errTooManyTokens = fmt.Errorf("%d tokens have not expired yet: revoke some with `fluidctl token revoke`", maxTokens)
	errTokenLabel    = fmt.Errorf("a token's name may take %d bytes at most, and its prefix %d", maxTokenNameBytes, maxTokenPrefixBytes)
	errTokenOnEdge   = errors.New("an edge cannot create or revoke tokens: do this on a core node")
	errOvertaken     = errors.New("another token took this number")
)

// Token is the record of a secret that opens the API. What it allows is the API's
// business: the root quorum only keeps it.
type Token struct {
	// Number is given out in order, and never twice.
	Number       uint64
	Hash         [32]byte
	Name, Prefix string
	Rights       uint8
	Expires      time.Time
}

// tokens changes no epoch, so it disturbs nothing but the API.
type tokens struct {
	last uint64
	list []Token // in order of number
}

// Tokens returns the tokens that this node knows, in order of number, which the
// caller must not change, and a channel that is closed when it knows others.
func (h *Host) Tokens() ([]Token, <-chan struct{}) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.cluster.tokens.list, h.tokensChanged.Next()
}

// CreateToken records a token, and returns it with its number.
func (h *Host) CreateToken(ctx context.Context, t Token, now time.Time) (Token, error) {
	if h.edge {
		return Token{}, errTokenOnEdge
	}
	for {
		s, _ := h.watchCluster()
		t.Number = s.tokens.last + 1
		if _, err := h.submit(ctx, request{verb: verbCreateToken, now: now, token: t}); !errors.Is(err, errOvertaken) {
			return t, err
		}
	}
}

// RevokeToken forgets a token for good. One that was revoked before is no error.
func (h *Host) RevokeToken(ctx context.Context, number uint64) error {
	if h.edge {
		return errTokenOnEdge
	}
	_, err := h.submit(ctx, request{verb: verbRevokeToken, token: Token{Number: number}})
	return err
}

// create takes only the next number, so a late repeat cannot undo a revocation.
func (s *tokens) create(t Token, now time.Time) (bool, error) {
	switch i := s.place(t.Number); {
	case i >= 0 && s.list[i].Hash == t.Hash:
		return false, nil
	case t.Number != s.last+1:
		return false, errOvertaken
	case len(t.Name) > maxTokenNameBytes || len(t.Prefix) > maxTokenPrefixBytes:
		return false, errTokenLabel
	}
	horizon := now
	if len(s.list) < maxTokens {
		horizon = horizon.Add(-tokenMemory)
	}
	kept := slices.DeleteFunc(slices.Clone(s.list), func(t Token) bool { return !t.Expires.After(horizon) })
	if len(kept) >= maxTokens {
		return false, errTooManyTokens
	}
	s.last, s.list = t.Number, append(kept, t)
	return true, nil
}

func (s *tokens) revoke(number uint64) (bool, error) {
	if number == 0 || number > s.last {
		return false, fmt.Errorf("there is no token %d: `fluidctl token list` shows their numbers", number)
	}
	i := s.place(number)
	if i >= 0 {
		s.list = slices.Concat(s.list[:i], s.list[i+1:])
	}
	return i >= 0, nil
}

func (s *tokens) place(number uint64) int {
	return search(s.list, number, func(t Token) uint64 { return t.Number })
}

// same holds across a recovery too, after which a number can have another hash.
func (s *tokens) same(other tokens) bool {
	return slices.EqualFunc(s.list, other.list, func(a, b Token) bool { return a.Hash == b.Hash })
}

func (s *tokens) fields(c *codec.Codec) {
	codec.Uint(c, &s.last)
	codec.Slice(c, &s.list, (*Token).fields)
}

func (t *Token) fields(c *codec.Codec) {
	codec.Uint(c, &t.Number)
	c.Fixed(t.Hash[:])
	c.String(&t.Name)
	c.String(&t.Prefix)
	codec.Uint(c, &t.Rights)
	c.Time(&t.Expires)
}
