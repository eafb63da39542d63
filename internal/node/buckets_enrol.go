package node

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/ledger"
	"github.com/fluidfs/fluidfs/internal/node/internal/members"
	"github.com/fluidfs/fluidfs/meta"
)

// A node enters a directory in three steps, any of which may be repeated after a crash: it
// stores a random key, has the log give that key an id, and records that it is a member.

// claimIdentity takes the first step, unless it has been taken, and remembers the buckets.
func (n *BucketNode) claimIdentity() error {
	who, err := readIdentity(n.config.Disk)
	if err == nil {
		who, err = who.applyingOnBuckets(n.config.Settings)
	}
	if err != nil {
		return err
	}
	if who.Stage == unborn {
		who.Stage, who.Key, who.Buckets = joining, make([]byte, len(members.Key{})), new(bucketMemory)
		_, _ = rand.Read(who.Key) // it never fails
	}
	was, now := *who.Buckets, bucketMemory{Node: who.Buckets.Node, Known: n.set.Known()}
	for _, m := range n.set.Members() {
		now.URLs = append(now.URLs, m.Status().Address.String())
	}
	who.Buckets = &now
	if n.who = who; who.Stage == member && slices.Equal(was.URLs, now.URLs) && bytes.Equal(was.Known, now.Known) {
		return nil // a full disk must not stop a start
	}
	return who.write(n.config.Disk)
}

// enrol takes the steps that remain, and tells the node who it is.
func (n *BucketNode) enrol(ctx context.Context) error {
	if n.who.Stage == joining {
		self, err := n.join(ctx)
		if err != nil {
			return err
		}
		// Versions are kept for a member from its joining on, so it must never build on less.
		if err := n.stateDB.Sync(); err != nil {
			return err
		}
		n.who.Stage, n.who.Key, n.who.Name, n.who.Site, n.who.Buckets.Node = member, nil, self.Name, self.Site, self.ID
		if err := n.who.write(n.reserve); err != nil {
			return err
		}
		n.config.Log.Info("joined the directory", "node", self.Name, "members", len(n.roll.Load().Present()))
	}
	n.id, n.config.Name, n.config.Site = n.who.Buckets.Node, n.who.Name, n.who.Site
	return nil
}

// join runs a ledger of its own, since the volume cannot be made without an id.
func (n *BucketNode) join(ctx context.Context) (self members.Member, err error) {
	if len(n.who.Key) != len(self.Key) {
		return self, fmt.Errorf("the data directory's %s is damaged: give --data a new directory", identityFile)
	}
	if n.ledger, err = n.openLedger(ledger.Rules(meta.ApplyCommand)); err != nil {
		return self, err
	}
	stop := n.run("the log", n.ledger.Run)
	defer func() { err = cmp.Or(stop(), err) }()
	if err := n.catchUp(ctx); err != nil {
		return self, err
	}
	if len(n.roll.Load().All) == 0 { // the first genesis counts, and comes before the first member
		genesis := meta.Charter{Container: ident.Top, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid()), Mode: containerMode}.Genesis(time.Now())
		n.ledger.Part(ledger.Container).Propose(genesis)
	}
	for key := members.Key(n.who.Key); ; {
		roll := n.roll.Load()
		if self, joined := roll.WithKey(key); joined {
			return self, nil
		}
		name, site, err := n.namesIn(roll)
		if err == nil {
			err = n.tell(ctx, members.Join(key, name, site))
		}
		if err != nil {
			return self, err
		}
	}
}

// namesIn returns those to join with. A name that the user did not choose gets a number if it is taken.
func (n *BucketNode) namesIn(roll *members.Roll) (name, site string, _ error) {
	if roll.Last() == ident.Last {
		return "", "", fmt.Errorf("the directory has had %d nodes, and can have no more: use the data directory of one of them", ident.Last)
	}
	name = n.who.Name
	for number := 2; ; number++ {
		if _, taken := roll.Named(name); !taken {
			return name, cmp.Or(n.config.Site, name), nil
		} else if n.config.Name != "" {
			return "", "", fmt.Errorf("the directory has a node named %s: give another --name or, if that one's data directory is gone, run fluidctl node remove %[1]s on another", name)
		}
		suffix := fmt.Sprint("-", number)
		name = tidyName(n.who.Name[:min(len(n.who.Name), maxNameBytes-len(suffix))]) + suffix
	}
}
