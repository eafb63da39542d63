package volume

import (
	"context"
	"slices"
	"sync"

	"github.com/fluidfs/fluidfs/chunk"
)

// maxCachedNodes describe some 50 GiB of files, in about 5 MiB.
const maxCachedNodes = 4096

// nodeCache keeps the blobs that are read whole, which are the nodes of recipes.
// Every read of a long file passes through several.
type nodeCache struct {
	mu    sync.Mutex
	nodes map[chunk.Hash][]byte
}

// cachedBlobs is one container's blobs, behind the cache that all share.
type cachedBlobs struct {
	Blobs
	*nodeCache
}

func (c *cachedBlobs) Get(ctx context.Context, blob chunk.Hash) ([]byte, error) {
	c.mu.Lock()
	data, cached := c.nodes[blob]
	c.mu.Unlock()
	if cached {
		return data, nil
	}
	data, err := c.Blobs.Get(ctx, blob)
	if err == nil && chunk.MayBeNode(data) {
		c.keep(blob, data)
	}
	return data, err
}

// Put keeps what may be a node, since the next edit starts from those of the last.
func (c *cachedBlobs) Put(ctx context.Context, data []byte) (chunk.Hash, error) {
	blob, err := c.Blobs.Put(ctx, data)
	if err == nil && chunk.MayBeNode(data) {
		c.keep(blob, slices.Clone(data))
	}
	return blob, err
}

func (c *nodeCache) keep(blob chunk.Hash, data []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	putBounded(c.nodes, blob, data, maxCachedNodes)
}

// putBounded adds to a map, and drops some other entry if it is full.
func putBounded[K comparable, V any](m map[K]V, key K, value V, limit int) {
	for other := range m {
		if len(m) < limit {
			break
		}
		delete(m, other)
	}
	m[key] = value
}
