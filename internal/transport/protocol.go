package transport

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/release"
	"github.com/fluidfs/fluidfs/internal/transport/internal/meshpb"
)

// The TLS handshake settles what a connection is for and in which protocol, as in
// "fluidfs-join/1", so agreeing costs no round trip. Each end names all that it
// speaks, and last of all cardProtocol, which every release does. Two ends that
// have nothing else in common trade cards in that, and hang up.
const (
	cardProtocol = "fluidfs-card"
	maxCardBytes = 1 << 10
)

// purpose is what a connection is for.
type purpose string

const (
	forCalls    purpose = "fluidfs"
	forCallback purpose = "fluidfs-callback"
	forJoin     purpose = "fluidfs-join"
)

func (p purpose) isOf(protocol string) bool { return strings.HasPrefix(protocol, string(p)+"/") }

// IncompatibleError reports a node with which this one has no protocol in common.
type IncompatibleError struct{ Ours, Theirs Card }

func (e *IncompatibleError) Error() string {
	remedy := "upgrade FluidFS there"
	if e.Theirs.Speaks.Oldest > e.Ours.Speaks.Newest {
		remedy = "upgrade FluidFS on this machine"
	}
	return fmt.Sprintf("it runs %v, and this node %v: %s", e.Theirs, e.Ours, remedy)
}

// voice is what a node speaks, and the clock that it tells the time by.
type voice struct {
	speaks release.Protocols
	now    func() time.Time
}

func ownVoice() voice { return voice{release.Nodes, time.Now} }

// offers lists the protocols for some purposes, best first.
func (v voice) offers(purposes ...purpose) (protocols []string) {
	for _, p := range purposes {
		for number := v.speaks.Newest; number >= max(v.speaks.Oldest, 1); number-- {
			protocols = append(protocols, fmt.Sprintf("%s/%d", p, number))
		}
	}
	return append(protocols, cardProtocol)
}

// dial opens a connection for a purpose, or fails with an *IncompatibleError.
func (v voice) dial(ctx context.Context, dial Dial, addr string, config *tls.Config, why purpose) (*tls.Conn, error) {
	config = config.Clone()
	config.NextProtos = v.offers(why)
	conn, err := dial.secure(ctx, addr, config)
	if err != nil || why.isOf(conn.ConnectionState().NegotiatedProtocol) {
		return conn, err
	}
	theirs, err := v.tradeCards(ctx, conn)
	if err != nil {
		return nil, err
	}
	return nil, &IncompatibleError{Ours: v.own(), Theirs: readCard(theirs)}
}

// tradeCards is the caller's half of cardProtocol. It closes conn.
func (v voice) tradeCards(ctx context.Context, conn *tls.Conn) (*meshpb.Card, error) {
	hangUp := func() { _ = conn.NetConn().Close() }
	defer hangUp()
	defer context.AfterFunc(ctx, hangUp)()
	if err := sendCard(conn, v.card()); err != nil {
		return nil, err
	}
	return receiveCard(conn)
}

// serveCard is the other half. A stranger is told only which protocols would do.
func (m *Mesh) serveCard(conn *tls.Conn) {
	defer context.AfterFunc(m.life, func() { _ = conn.NetConn().Close() })()
	theirs, err := receiveCard(conn)
	if err != nil {
		return
	}
	v := m.config.voice
	ours := v.card()
	if chains := conn.ConnectionState().VerifiedChains; len(chains) == 0 {
		ours.Version, ours.UnixMillis = "", 0
	} else if caller, err := identify(chains[0][0]); err == nil && m.roll.objects(caller) == nil {
		// This node may have no way to dial the caller, and find out for itself.
		if l, card := m.find(caller.ID), readCard(theirs); l != nil && !v.speaks.Overlaps(card.Speaks) {
			l.cannotTalk(&IncompatibleError{Ours: v.own(), Theirs: card})
		}
	}
	_ = sendCard(conn, ours) // the caller has gone
}

func sendCard(conn io.Writer, card *meshpb.Card) error {
	data, err := proto.Marshal(card)
	if err != nil {
		return err
	}
	return send(conn, func(c *codec.Codec) { c.String(new(string(data))) })
}

func receiveCard(conn io.Reader) (*meshpb.Card, error) {
	var data string
	if err := receive(conn, maxCardBytes, func(c *codec.Codec) { c.String(&data) }); err != nil {
		return nil, err
	}
	card := new(meshpb.Card)
	return card, proto.Unmarshal([]byte(data), card)
}
