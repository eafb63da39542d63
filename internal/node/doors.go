package node

import (
	"context"
	"errors"
	"net"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/web"
)

// doors are where people and programs reach a daemon. They open before its node does,
// so that an address which will not do costs no token.
type doors struct {
	socket   *control.Server
	clients  net.Listener // nil without an API
	serveAPI func(net.Listener) (stop func() error)
	console  *web.Server // nil if it is off
}

// open leaves the console to the last: by default it takes a port that the others have left.
func (o *doors) open(d Daemon, config *Config) (err error) {
	if d.API != "" {
		if o.clients, config.APIAddr, err = listenAPI(d.API, config.Addr); err != nil {
			return err
		}
	}
	o.console, err = web.Listen(d.Web, config.Log)
	return err
}

// served is a ClusterNode or a BucketNode.
type served interface {
	web.Node
	Close(ctx context.Context) error
	base() *Node
}

func (n *Node) base() *Node { return n }

func (o *doors) attach(s served) {
	if n := s.base(); o.console != nil {
		o.console.Attach(web.Backend{Node: s, Tree: n.paths(), Meter: n.meter, WithMount: o.socket.WithMount, Eventual: n.config.eventual()})
		o.socket.OfferConsole(o.console.Link)
	}
	o.socket.Attach(s)
}

// close returns when no call is under way.
func (o *doors) close() (err error) {
	if o.clients != nil {
		_ = o.clients.Close() // the API has done so, if it ever ran
	}
	if o.console != nil {
		err = o.console.Close()
	}
	return errors.Join(err, o.socket.Close())
}
