package node

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/fluidfs/fluidfs/fuse"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/transport"
	"github.com/fluidfs/fluidfs/web"
)

// drainTimeout is how long a daemon that is stopping waits for commits.
const drainTimeout = 15 * time.Second

// Daemon is a node as the fluidfs command runs it.
type Daemon struct {
	Settings
	DataDir string
	// MountDir is empty for a node without a mount.
	MountDir   string
	AllowOther bool
	ReadOnly   bool
	// Subdir is the clean path of the directory to mount. Empty is the whole file system.
	Subdir string
	// Listen and Advertise default to what they were at the last start.
	Listen, Advertise string
	// API is where to listen for clients. Empty is nowhere.
	API string
	Web Web
	// Join is a token. A node that has joined needs none.
	Join string
	// Buckets take a cluster's place, and need a Secret.
	Buckets Buckets
	// Secret opens an encrypted data directory, and makes a new one encrypted.
	Secret Secret
	// Dial connects to other nodes. Nil means TCP.
	Dial func(ctx context.Context, addr string) (net.Conn, error)
	// Ready, unless it is nil, is called once the node is mounted and open to clients.
	Ready func()
}

// Run runs the node until ctx ends or somebody unmounts it, neither of which
// is an error, or until it fails. Whatever can be checked is checked before a
// token is used.
func (d Daemon) Run(ctx context.Context) (err error) {
	config := Config{Settings: d.Settings, Dial: d.Dial}
	config.fillIn()
	if d.Join != "" {
		token, err := transport.ParseToken(d.Join)
		if err != nil {
			return err
		}
		config.Join = &token
	}
	if err := d.Web.Check(); err != nil {
		return err
	}
	if err := d.preparePaths(); err != nil {
		return err
	}
	dir, err := lockDataDir(d.DataDir)
	if err != nil {
		return err
	}
	defer dir.Close()

	set, who, err := d.openHome(ctx, &config)
	if set != nil {
		defer set.Close()
	}
	if err != nil {
		return err
	}
	if err := dir.Chmod(0o700); err != nil {
		return err
	}
	socket, err := control.Listen(d.DataDir, d.MountDir)
	if err != nil {
		return err
	}
	doors := &doors{socket: socket}
	n, err := d.openNode(ctx, config, who, set, doors)
	if err != nil {
		if ctx.Err() != nil {
			err = nil // asked to stop; the same command carries on from here
		}
		return errors.Join(err, doors.close())
	}
	var mount *mount
	if d.MountDir != "" {
		mount = d.newMount(n.base())
		socket.OfferMount(mount)
	}
	doors.attach(n)
	err = d.serve(ctx, n.base(), mount, doors)

	draining, cancel := context.WithTimeout(context.WithoutCancel(ctx), drainTimeout)
	defer cancel()
	return errors.Join(err, doors.close(), n.Close(draining))
}

// preparePaths readies the mount point, and turns both paths into ones that
// lead through no link, and so never through the mount.
func (d *Daemon) preparePaths() (err error) {
	if d.DataDir, err = absolute(d.DataDir); err != nil {
		return err
	}
	if d.MountDir != "" {
		if d.MountDir, err = absolute(d.MountDir); err != nil {
			return err
		}
		// The first check comes before the mount point is made. Only the second
		// sees the links that a dead mount hid.
		if err := checkApart(d.DataDir, d.MountDir); err != nil {
			return err
		}
		if err := fuse.Prepare(d.MountDir, d.AllowOther); err != nil {
			return err
		}
		if err := checkApart(d.DataDir, d.MountDir); err != nil {
			return err
		}
		d.MountDir = realPath(d.MountDir)
	}
	d.DataDir = realPath(d.DataDir)
	return nil
}

// serve keeps the node mounted, and open to clients, until there is a reason to stop.
func (d Daemon) serve(ctx context.Context, n *Node, mount *mount, doors *doors) (err error) {
	log := n.config.Log
	var unmounted <-chan struct{}
	if mount != nil {
		if err := mount.start(ctx); err != nil {
			if ctx.Err() != nil {
				return nil // asked to stop
			}
			return err
		}
		defer func() { err = errors.Join(err, mount.server.Unmount()) }()
		unmounted = mount.gone
	}
	if doors.clients != nil {
		stop := doors.serveAPI(doors.clients)
		defer func() { err = stop() }()
	}
	console := web.Off
	if doors.console != nil {
		doors.console.Started()
		console = doors.console.Origin()
	}
	log.Info("ready", "node", n.config.Name, "site", n.config.Site, "addr", n.config.Addr, "data", d.DataDir, "mount", d.MountDir, "api", n.config.APIAddr, "web", console)
	if d.Ready != nil {
		d.Ready()
	}
	select {
	case <-ctx.Done():
		log.Info("stopping", "cause", context.Cause(ctx))
	case <-unmounted:
		log.Info("stopping", "cause", "unmounted")
	case <-n.Failed():
		log.Error("stopping", "cause", context.Cause(n.health))
	}
	return nil
}
