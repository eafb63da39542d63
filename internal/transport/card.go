package transport

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/release"
	"github.com/fluidfs/fluidfs/internal/transport/internal/meshpb"
)

const maxVersionRunes = 64

// ErrSilent is the fault of a peer that neither answers nor refuses.
var ErrSilent = errors.New("nothing answers")

// Card is a node's release, and how its clock stands.
type Card struct {
	Version string
	Speaks  release.Protocols
	// ClockAhead is how far its wall clock is ahead of this node's, give or take
	// half a round trip.
	ClockAhead time.Duration
}

func (c Card) String() string {
	return fmt.Sprintf("%s (protocol %v)", cmp.Or(c.Version, "another release"), c.Speaks)
}

func (v voice) own() Card { return Card{Version: release.Version(), Speaks: v.speaks} }

func (v voice) card() *meshpb.Card {
	return &meshpb.Card{
		OldestProtocol: v.speaks.Oldest, NewestProtocol: v.speaks.Newest,
		Version: release.Version(), UnixMillis: v.now().UnixMilli(),
	}
}

// readCard leaves out the clock, for which the time of arrival is needed.
func readCard(card *meshpb.Card) Card {
	return Card{
		Version: fmt.Sprintf("%.*s", maxVersionRunes, card.GetVersion()),
		Speaks:  release.Protocols{Oldest: card.GetOldestProtocol(), Newest: card.GetNewestProtocol()},
	}
}

// Probe asks a node for its card, on behalf of one that is not running. It
// returns the round trip too, and fails with an *IncompatibleError if the two
// could not work together.
func Probe(ctx context.Context, dial Dial, c *Credentials, to ident.Node, addr string) (Card, time.Duration, error) {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	v, config := ownVoice(), c.dialTLS(to)
	config.NextProtos = v.offers()
	conn, err := dial.secure(ctx, addr, config)
	start := time.Now()
	var theirs *meshpb.Card
	if err == nil {
		theirs, err = v.tradeCards(ctx, conn)
	}
	if err != nil {
		return Card{}, 0, plainFault(cmp.Or(ctx.Err(), err))
	}
	card, rtt := readCard(theirs), time.Since(start)
	card.ClockAhead = time.UnixMilli(theirs.GetUnixMillis()).Sub(start.Add(rtt / 2))
	if !v.speaks.Overlaps(card.Speaks) {
		return card, rtt, &IncompatibleError{Ours: v.own(), Theirs: card}
	}
	return card, rtt, nil
}

func plainFault(err error) error {
	if errors.Is(err, context.DeadlineExceeded) {
		return ErrSilent
	}
	return err
}

// acquaintance is what a link has learnt of its peer, guarded by its lock.
type acquaintance struct {
	card Card
	// The peer's wall clock showed clock at clockAt. Kept so, a step of this node's
	// clock does not seem to move the peer's.
	clock, clockAt time.Time
	fault          error
}

// noteCard takes in the card of a greeting. The caller holds l.mu.
func (l *link) noteCard(card *meshpb.Card) {
	l.card = readCard(card)
	l.clock, l.clockAt = time.UnixMilli(card.GetUnixMillis()).Add(l.rtt/2), time.Now()
	if l.isIncompatible() {
		l.fault = nil
	}
}

// peerTime needs l.mu held.
func (l *link) peerTime() time.Time { return l.clock.Add(time.Since(l.clockAt)) }

// cardNow needs l.mu held.
func (l *link) cardNow() Card {
	card := l.card
	if !l.clockAt.IsZero() {
		card.ClockAhead = l.peerTime().Sub(l.mesh.config.voice.now())
	}
	return card
}

// isIncompatible needs l.mu held.
func (l *link) isIncompatible() bool {
	_, is := errors.AsType[*IncompatibleError](l.fault)
	return is
}

// noteFault keeps why a dial has failed. That the releases differ matters more, and
// stands until the peer is heard.
func (l *link) noteFault(err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.answering && !l.isIncompatible() && !errors.Is(err, context.Canceled) {
		l.fault = plainFault(err)
	}
}

func (l *link) cannotTalk(err *IncompatibleError) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.isIncompatible() || l.card != err.Theirs {
		l.mesh.config.Log.Warn("a node's release cannot work with this one's", "node", l.to, "addr", l.addr, "cause", err)
	}
	l.card, l.fault = err.Theirs, err
}
