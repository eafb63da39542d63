package node

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/control"
)

// openHome gives config its disk, and opens the node's buckets if it has any. A new data
// directory gets its key last, so that a mistake, such as a wrong key, leaves nothing in it.
func (d Daemon) openHome(ctx context.Context, config *Config) (set *bucket.Set, who identity, err error) {
	secret := d.Secret.once()
	files, who, encrypted, err := openDisk(ctx, d.DataDir, secret)
	onBuckets := who.Buckets != nil || len(d.Buckets.Addresses) > 0
	switch {
	case errors.Is(err, errPlain) && onBuckets:
		err = errOfCluster
	case err != nil:
	case onBuckets:
		err = d.checkForBuckets(who)
	case d.Buckets.Layout != bucket.Layout{} || d.Buckets.Replace != bucket.Address{}:
		err = errors.New("--erasure and --replace-bucket are for a directory in buckets: give --bucket too or, for a cluster, see fluidctl container set")
	default:
		_, err = who.applying(d.Settings, config.Join)
	}
	if err != nil {
		return nil, who, fmt.Errorf("%q: %w", d.DataDir, err)
	}
	if onBuckets {
		fresh := func() ([]byte, error) { return secret.fresh(d.DataDir) }
		if set, err = d.Buckets.open(ctx, who, fresh, config.Log); err != nil {
			return nil, who, err
		}
	}
	if !encrypted && secret.Get != nil {
		if files, err = encrypt(ctx, d.DataDir, secret); err != nil {
			return set, who, fmt.Errorf("%q: %w", d.DataDir, err)
		}
	}
	config.Disk = files
	return set, who, nil
}

func (d Daemon) checkForBuckets(who identity) error {
	if _, err := who.applyingOnBuckets(d.Settings); err != nil {
		return err
	}
	for _, flag := range []struct {
		name  string
		given bool
	}{
		{"--join", d.Join != ""}, {"--listen", d.Listen != ""}, {"--advertise", d.Advertise != ""},
		{"--api", d.API != ""}, {"--only", len(d.Only) > 0}, {"an SLA in --consistency", len(d.SLA) > 0},
	} {
		if flag.given {
			return fmt.Errorf("a node on buckets is in no cluster, and has no use for %s: leave that out or, for a cluster, leave out --bucket and give --data a new directory", flag.name)
		}
	}
	if d.Secret.Get == nil {
		return errors.New("everything in a bucket is encrypted, with a key that all its machines share: give that with --key-file, or --ask-passphrase")
	}
	return nil
}

// openNode opens the doors, and then a node on the set or, if that is nil, in a cluster.
func (d Daemon) openNode(ctx context.Context, config Config, who identity, set *bucket.Set, doors *doors) (served, error) {
	if set != nil {
		if err := doors.open(d, &config); err != nil {
			return nil, err
		}
		return OpenOnBuckets(ctx, config, set)
	}
	if err := d.listen(&config, who); err != nil {
		return nil, err
	}
	if err := doors.open(d, &config); err != nil {
		return nil, errors.Join(err, config.Listener.Close())
	}
	n, err := Open(ctx, config)
	doors.serveAPI = n.ServeAPI
	return n, err
}

// listen gives config its listener and address.
func (d Daemon) listen(config *Config, who identity) (err error) {
	var route netip.Addr
	if config.Join != nil && who.Stage != member {
		if route, err = routeTo(config.Join.Addrs); err != nil {
			return err
		}
		who.Binding = binding{} // of a join that failed, perhaps to another cluster
		if config.Join.Edge && !route.IsLoopback() {
			who.Binding = forEdge()
		}
	}
	b := who.Binding.withFlags(d.Listen, d.Advertise, route)
	listener, err := b.bind(route)
	roams := who.isEdge(nil) || d.Consistency == control.Eventual
	if errors.Is(err, errNotHere) && who.Stage == member && roams && b.Listen == who.Binding.Listen {
		// The machine has left the network that it was on, and can do by dialling.
		config.Log.Warn("listening on loopback only, until the next start", "cause", err)
		if config.Listener, err = net.Listen("tcp", anyLoopbackPort); err == nil {
			config.binding = b
		}
		return err
	} else if err != nil {
		return err
	}
	if route.IsValid() && !route.IsLoopback() && !config.Join.Edge && b.Advertise == "" && isLoopback(b.Addr) {
		return errors.Join(fmt.Errorf("the cluster is not on loopback, so its nodes could not reach this core node on %s: leave out --listen, or give it an address that they reach", b.Addr), listener.Close())
	}
	config.Listener, config.Addr, config.binding = listener, b.Addr, b
	return nil
}
