package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/transport"
	"github.com/fluidfs/fluidfs/meta"
)

// A node enters a cluster in three steps, any of which may be repeated after a
// crash: it stores its keys, founds or joins with them, and records that it is
// a member. The cluster gives a key that it has admitted the same answer again.

// claimIdentity returns the node's identity. Unless that is a member's, it
// takes the first step.
func claimIdentity(c Config) (identity, error) {
	self, err := readIdentity(c.Disk)
	if err == nil {
		self, err = self.applying(c.Settings, c.Join)
	}
	if err != nil || self.Stage == member {
		return self, err
	}
	if self.Stage == unborn {
		if err := self.makeKeys(c.Join != nil); err != nil {
			return self, err
		}
	}
	self.Binding = c.binding
	return self, self.write(c.Disk)
}

// applying returns the identity with the names that the user chose, or says
// why the user's choices do not fit it.
func (self identity) applying(s Settings, token *transport.Token) (identity, error) {
	if self.Stage == joining && token == nil {
		return self, errors.New("this node has not finished joining a cluster: give it --join again, or remove its data directory to found a cluster of its own")
	}
	if token != nil && self.Credentials != nil {
		credentials, err := transport.ParseCredentials(self.Credentials)
		if err != nil {
			return self, fmt.Errorf("the data directory's %s: %w", identityFile, err)
		}
		if credentials.Cluster() != token.Cluster() {
			return self, errors.New("the token is for another cluster than the one that this data directory belongs to: to join it, give --data a new directory")
		}
	}
	if self.Stage == unborn || self.Stage == joining {
		if self.Site == self.Name {
			self.Site = "" // the default follows a new name
		}
		self.Name = cmp.Or(s.Name, self.Name, hostName())
		self.Site = cmp.Or(s.Site, self.Site, self.Name)
		return self, checkNames(self.Name, self.Site)
	}
	if cmp.Or(s.Name, self.Name) != self.Name || cmp.Or(s.Site, self.Site) != self.Site {
		return self, fmt.Errorf("this data directory is node %q at site %q, which cannot change: leave out --name and --site, or give --data a new directory", self.Name, self.Site)
	}
	return self, nil
}

func (self *identity) makeKeys(toJoin bool) (err error) {
	if toJoin {
		self.Stage = joining
		self.Key, err = transport.NewKey()
		return err
	}
	credentials, err := transport.Found()
	if err == nil {
		self.Stage, self.Credentials = founding, credentials.Marshal()
	}
	return err
}

// enrol takes the steps that remain, and tells the node who it is.
func (n *Node) enrol(ctx context.Context, self *identity) (err error) {
	c := &n.config
	c.Name, c.Site = self.Name, self.Site
	if self.Stage == joining {
		credentials, admission, err := transport.Join(ctx, *c.Join, self.Key, c.Name, c.Site, c.Addr)
		if err != nil {
			return err
		}
		self.Key, self.Credentials, self.Welcome = nil, credentials.Marshal(), admission.Welcome
	}
	if n.credentials, err = transport.ParseCredentials(self.Credentials); err != nil {
		return fmt.Errorf("the data directory's %s: %w", identityFile, err)
	}
	n.id = n.credentials.Node()
	if self.Stage == founding {
		genesis := meta.Genesis(n.id, uint32(os.Geteuid()), uint32(os.Getegid()), time.Now())
		first := hc.Node{ID: n.id, Name: c.Name, Site: c.Site, Addr: c.Addr}
		if err := hc.Found(n.logDB, n.stateDB, first, genesis); err != nil {
			return fmt.Errorf("founding a cluster: %w", err)
		}
	}
	if self.Stage == member && self.Binding == c.binding {
		return nil
	}
	self.Stage, self.Binding = member, c.binding
	return self.write(n.reserve)
}
