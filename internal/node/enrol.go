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

var errStillJoining = errors.New("this node has not finished joining a cluster: give it --join again, or remove its data directory to found a cluster of its own")

// A node enters a cluster in three steps, any of which may be repeated after a
// crash: it stores its keys, founds or joins with them, and records that it is
// a member. The cluster gives a key that it has admitted the same answer again.

// claimIdentity returns the node's identity. Unless that is a member's, it
// takes the first step.
func claimIdentity(c Config) (identity, error) {
	who, err := readIdentity(c.Disk)
	if err == nil {
		who, err = who.applying(c.Settings, c.Join)
	}
	if err != nil || who.Stage == member {
		return who, err
	}
	if who.Stage == unborn {
		if err := who.makeKeys(c.Join != nil); err != nil {
			return who, err
		}
	}
	who.Binding = c.binding
	return who, who.write(c.Disk)
}

// applying returns the identity with the names that the user chose, or says
// why the user's choices do not fit it.
func (who identity) applying(s Settings, token *transport.Token) (identity, error) {
	if who.Buckets != nil {
		return who, errOfBuckets
	}
	if who.Stage == joining && token == nil {
		return who, errStillJoining
	}
	if token != nil && who.Credentials != nil {
		credentials, err := transport.ParseCredentials(who.Credentials)
		if err != nil {
			return who, fmt.Errorf("the data directory's %s: %w", identityFile, err)
		}
		if credentials.Cluster() != token.Cluster() {
			return who, errors.New("the token is for another cluster than the one that this data directory belongs to: to join it, give --data a new directory")
		}
	}
	if len(s.Only) > 0 && !who.isEdge(token) {
		return who, errors.New("--only is for edges, since a core node may come to vote in any container: leave it out, or join with a token from fluidctl invite --edge")
	}
	return who.named(s)
}

// named is the part of applying that is about names.
func (who identity) named(s Settings) (identity, error) {
	if who.Stage == unborn || who.Stage == joining {
		if who.Site == who.Name {
			who.Site = "" // the default follows a new name
		}
		who.Name = cmp.Or(s.Name, who.Name, hostName())
		who.Site = cmp.Or(s.Site, who.Site, who.Name)
		return who, checkNames(who.Name, who.Site)
	}
	if cmp.Or(s.Name, who.Name) != who.Name || cmp.Or(s.Site, who.Site) != who.Site {
		return who, fmt.Errorf("this data directory is node %q at site %q, which cannot change: leave out --name and --site, or give --data a new directory", who.Name, who.Site)
	}
	return who, nil
}

// isEdge reports whether the node is an edge, or is about to join as one.
func (who identity) isEdge(token *transport.Token) bool {
	if credentials, err := transport.ParseCredentials(who.Credentials); err == nil {
		return credentials.Edge()
	}
	return token != nil && token.Edge
}

func (who *identity) makeKeys(toJoin bool) (err error) {
	if toJoin {
		who.Stage = joining
		who.Key, err = transport.NewKey()
		return err
	}
	credentials, err := transport.Found()
	if err == nil {
		who.Stage, who.Credentials = founding, credentials.Marshal()
	}
	return err
}

// enrol takes the steps that remain, and tells the node who it is.
func (n *ClusterNode) enrol(ctx context.Context) (err error) {
	c, who := &n.config, &n.who
	c.Name, c.Site = who.Name, who.Site
	if who.Stage == joining {
		credentials, admission, err := transport.JoinBy(ctx, c.Dial, *c.Join, who.Key, c.Name, c.Site, c.Addr)
		if err != nil {
			return err
		}
		who.Key, who.Credentials, who.Welcome = nil, credentials.Marshal(), admission.Welcome
	}
	if n.credentials, err = transport.ParseCredentials(who.Credentials); err != nil {
		return fmt.Errorf("the data directory's %s: %w", identityFile, err)
	}
	n.id = n.credentials.Node()
	if who.Stage == founding {
		genesis := meta.Genesis(n.id, uint32(os.Geteuid()), uint32(os.Getegid()), time.Now())
		first := hc.Node{ID: n.id, Name: c.Name, Site: c.Site, Addr: c.Addr, Key: n.credentials.Key()}
		if err := hc.Found(n.logDB, n.stateDB, first, genesis); err != nil {
			return fmt.Errorf("founding a cluster: %w", err)
		}
	}
	if who.Stage == member && who.Binding == c.binding {
		return nil
	}
	who.Stage, who.Binding = member, c.binding
	return who.write(n.reserve)
}

// forgetWelcome must come before the node first votes. With a welcome, a node
// whose databases were emptied would pass for a joiner, and could vote twice.
func (n *ClusterNode) forgetWelcome() error {
	if n.who.Welcome == nil {
		return nil
	}
	n.who.Welcome = nil
	return n.who.write(n.reserve)
}
