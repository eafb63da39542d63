package node

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/crypt"
)

const (
	identityFile = "identity.json"

	// format is the version of the data directory as a whole.
	format = 1
)

// stage is how far a node has come towards being a member.
type stage string

const (
	unborn   stage = "" // never stored
	founding stage = "founding"
	joining  stage = "joining"
	member   stage = "member"
	removed  stage = "removed"
)

// identity is the first file that a node writes, and makes a directory its
// data directory. It holds private keys.
type identity struct {
	Format int    `json:"format"`
	Stage  stage  `json:"stage"`
	Name   string `json:"name"`
	Site   string `json:"site"`
	// Key is a joiner's private key, until its credentials hold that. On buckets it is a members.Key.
	Key         []byte `json:"key,omitempty"`
	Credentials []byte `json:"credentials,omitempty"`
	// Welcome is a joiner's first knowledge of its cluster, until consensus has it.
	Welcome []byte  `json:"welcome,omitempty"`
	Binding binding `json:"binding,omitzero"`
	// Buckets is nil for a node of a cluster.
	Buckets *bucketMemory `json:"buckets,omitempty"`
}

// readIdentity returns the identity on a disk: an unborn one if the disk is
// empty, and an error if it is anything but a data directory that this release
// can use. It writes nothing.
func readIdentity(d disk.FS) (identity, error) {
	names, err := d.List(".")
	if err != nil {
		return identity{}, err
	}
	data, err := disk.ReadFile(d, identityFile)
	if errors.Is(err, fs.ErrNotExist) {
		return identity{Format: format}, checkEmpty(names)
	}
	if err != nil {
		return identity{}, err
	}
	who, err := parseIdentity(data)
	if err == nil && who.Stage == removed {
		return who, ErrRemoved
	}
	if err != nil || who.Stage != member {
		return who, err
	}
	// A node that has forgotten its votes or its copies must not come back
	// under its old name, or the cluster could lose what it has committed.
	// The blob index can be made again.
	dirs := []string{stateDir, packsDir, outboxDir}
	if who.Buckets == nil {
		dirs = append(dirs, logDir)
	}
	for _, dir := range dirs {
		if !slices.Contains(names, dir) {
			return who, fmt.Errorf("the data directory has lost its %q directory: put it back, or remove this node with fluidctl node remove and join with an empty --data", dir)
		}
	}
	return who, nil
}

// checkEmpty allows for the top of a disk, and for a first start that died
// before its identity was in place.
func checkEmpty(names []string) error {
	for _, name := range names {
		if name != "lost+found" && name != control.SocketName && name != identityFile+disk.TempSuffix && name != crypt.HeaderName+disk.TempSuffix {
			return fmt.Errorf("the data directory holds %q but no %s, so it is not FluidFS's: give --data an empty or new directory", name, identityFile)
		}
	}
	return nil
}

func parseIdentity(data []byte) (who identity, err error) {
	// A newer format may have changed every other field.
	var header struct {
		Format int `json:"format"`
	}
	if json.Unmarshal(data, &header) == nil && header.Format > format {
		return who, fmt.Errorf("the data directory has format %d, newer than the %d that this release knows: upgrade FluidFS", header.Format, format)
	}
	known := []stage{founding, joining, member, removed}
	if json.Unmarshal(data, &who) != nil || who.Format != format || !slices.Contains(known, who.Stage) {
		return who, fmt.Errorf("the data directory's %s is damaged, or is not FluidFS's: restore it (or, if the node was encrypted, the file %q), or give --data another directory", identityFile, crypt.HeaderName)
	}
	return who, nil
}

func (who identity) write(d disk.FS) error {
	data, err := json.MarshalIndent(who, "", "\t")
	if err == nil {
		err = disk.WriteFile(d, identityFile, append(data, '\n'))
	}
	if err != nil {
		return fmt.Errorf("saving the node's identity: %w", err)
	}
	return nil
}
