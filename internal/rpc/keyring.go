package rpc

import (
	"context"
	"crypto/sha256"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/api"
	"github.com/fluidfs/fluidfs/hc"
)

// A token that is unknown may only be new, so the node catches up before it says no.
// Anybody can ask for that, so it is limited.
const (
	catchUpsPerSecond = 100
	catchUpBurst      = 256
	catchUpTimeout    = 3 * time.Second
)

var (
	errNoToken      = status.Error(codes.Unauthenticated, `send "authorization: Bearer TOKEN", with a token from "fluidctl token create"`)
	errUnknownToken = status.Error(codes.Unauthenticated, `the token has been revoked, or is not this cluster's: make another with "fluidctl token create"`)
	errExpiredToken = status.Error(codes.Unauthenticated, `the token has expired: make another with "fluidctl token create"`)
	errCannotCheck  = status.Error(codes.Unavailable, "this node does not know the token, and cannot reach the core nodes to ask: try another node")
)

// Tokens is the cluster's record of its tokens.
type Tokens interface {
	// Known returns those that this node knows, and a channel that is closed when
	// that changes.
	Known() ([]hc.Token, <-chan struct{})
	// CatchUp returns once Known has all that was recorded before the call.
	CatchUp(ctx context.Context) error
}

// Hash is what the cluster records of a token.
func Hash(text string) [sha256.Size]byte { return sha256.Sum256([]byte(text)) }

// keyring has a holder for each token. Finding one takes no lock.
type keyring struct {
	server   *server
	catchUps *rate.Limiter
	holders  atomic.Pointer[holders]

	mu      sync.Mutex
	changed <-chan struct{} // since holders was made
}

type holders map[[sha256.Size]byte]*holder

func (k *keyring) init(s *server) <-chan struct{} {
	k.server, k.catchUps = s, rate.NewLimiter(catchUpsPerSecond, catchUpBurst)
	k.holders.Store(&holders{})
	return k.update()
}

// update follows the record, and returns a channel that says when to do so again.
func (k *keyring) update() <-chan struct{} {
	k.mu.Lock()
	defer k.mu.Unlock()
	tokens, changed := k.server.Tokens.Known()
	if changed != k.changed {
		k.changed = changed
		k.replace(tokens)
	}
	return changed
}

func (k *keyring) replace(tokens []hc.Token) {
	before, now := *k.holders.Load(), make(holders, len(tokens))
	for _, t := range tokens {
		if now[t.Hash] = before[t.Hash]; now[t.Hash] == nil {
			now[t.Hash] = newHolder(k.server, t)
		}
	}
	k.holders.Store(&now)
	for hash, h := range before {
		if now[hash] == nil {
			h.revoke()
		}
	}
}

// close stops the timers of expiry.
func (k *keyring) close() { k.replace(nil) }

// find returns the holder of a call's token, if that is good.
func (k *keyring) find(ctx context.Context) (*holder, error) {
	values := metadata.ValueFromIncomingContext(ctx, "authorization")
	if len(values) != 1 {
		return nil, errNoToken
	}
	scheme, text, _ := strings.Cut(values[0], " ")
	if !strings.EqualFold(scheme, "bearer") {
		return nil, errNoToken
	}
	hash := Hash(text)
	h := (*k.holders.Load())[hash]
	if h == nil {
		if err := k.catchUp(ctx, text); err != nil {
			return nil, err
		}
		if h = (*k.holders.Load())[hash]; h == nil {
			return nil, errUnknownToken
		}
	}
	return h, h.check()
}

func (k *keyring) catchUp(ctx context.Context, text string) error {
	if _, err := api.ParseToken(text); err != nil {
		return status.Error(codes.Unauthenticated, err.Error())
	}
	if !k.catchUps.Allow() {
		return busy("this node looks up %d unknown tokens a second", catchUpsPerSecond)
	}
	ctx, cancel := context.WithTimeout(ctx, catchUpTimeout)
	defer cancel()
	if k.server.Tokens.CatchUp(ctx) != nil {
		return errCannotCheck
	}
	k.update()
	return nil
}
