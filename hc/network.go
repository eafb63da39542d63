package hc

import (
	"context"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// Network carries a host's traffic. It may lose, repeat and reorder messages,
// but it vouches for who sent them.
type Network interface {
	// Send queues a message, or drops it. It neither blocks nor calls the host.
	Send(to ident.Node, message []byte)

	// Distance returns the round trip to a node, and whether the node seems to
	// be up. It neither blocks nor calls the host.
	Distance(to ident.Node) (rtt time.Duration, up bool)

	// Fetch passes on, in order, the pages that another node's Dump produces.
	Fetch(ctx context.Context, from ident.Node, group GroupID, receive func(page []byte) error) error

	// Run serves e until ctx ends. No call to e outlasts it.
	Run(ctx context.Context, e Endpoint)
}

// Sender is the other end of a connection, as its certificate names it.
type Sender struct {
	ID   ident.Node
	Edge bool
}

// Endpoint is a host as its Network sees it.
type Endpoint interface {
	// Deliver hands over a message.
	Deliver(from Sender, message []byte)

	// Reconnected says that messages to or from a node may have been lost, and
	// that new ones have a chance.
	Reconnected(node ident.Node)

	// Dump sends a snapshot of a group's state, page by page.
	Dump(to Sender, group GroupID, send func(page []byte) error) error
}
