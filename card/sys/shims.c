// SPDX-License-Identifier: GPL-2.0-only

#include <crypto/sha2.h>
#include <crypto/utils.h>
#include <linux/backing-dev-defs.h>
#include <linux/file.h>
#include <linux/highmem.h>
#include <linux/kmod.h>
#include <linux/major.h>
#include <linux/mm.h>
#include <linux/module.h>
#include <linux/part_stat.h>
#include <linux/percpu.h>
#include <linux/sched/mm.h>
#include <linux/sched/rt.h>
#include <linux/suspend.h>
#include <linux/swap.h>
#include <linux/unaligned.h>
#include <linux/vmalloc.h>
#include <linux/workqueue.h>
#include <uapi/linux/sched/types.h>

#ifdef CONFIG_X86
#include <asm/cpufeature.h>
#include <asm/x86_init.h>
#include <linux/mc146818rtc.h>
#endif

#include "shims.h"

#if defined(CONFIG_HIGHMEM) || PAGE_SIZE != 4096
#error CARD needs 4 KiB pages that are always mapped
#endif

EXPORT_SYMBOL_GPL(card_register_policy);
EXPORT_SYMBOL_GPL(card_unregister_policy);

/* Real-time kernels have no stack for softirqs, so service would come on top of a file system's. */
static bool softirq = !IS_ENABLED(CONFIG_PREEMPT_RT);
module_param(softirq, bool, 0644);
MODULE_PARM_DESC(softirq, "Serve connections in softirq context; 0 always wakes a thread (default 1, but 0 with PREEMPT_RT)");

static bool read_ahead = true;
module_param(read_ahead, bool, 0644);
MODULE_PARM_DESC(read_ahead, "Fetch ahead of sequential reads into the cache; 0 fetches only what is read (default 1)");

static bool single_copy = true;
module_param(single_copy, bool, 0644);
MODULE_PARM_DESC(single_copy, "Send pages by reference; 0 copies them (default 1)");

static unsigned short cell_seats = 256;
module_param(cell_seats, ushort, 0644);
MODULE_PARM_DESC(cell_seats, "For tests: the clients in each cell of a new export, from 1 to 256 (default 256)");

static int inject_bug = -1;
module_param(inject_bug, int, 0644);
MODULE_PARM_DESC(inject_bug, "For tests: N fails /dev/cardN as if an invariant were broken (default -1)");

bool card_softirq_enabled(void)
{
	return READ_ONCE(softirq);
}

u16 card_cell_seats(void)
{
	return READ_ONCE(cell_seats);
}

bool card_read_ahead_enabled(void)
{
	return READ_ONCE(read_ahead);
}

bool card_single_copy_enabled(void)
{
	return READ_ONCE(single_copy);
}

bool card_take_injected_bug(int index)
{
	return READ_ONCE(inject_bug) == index && cmpxchg(&inject_bug, index, -1) == index;
}

struct page *card_alloc_page(gfp_t gfp)
{
	return alloc_pages_node(NUMA_NO_NODE, gfp, 0);
}

void card_get_page(struct page *page)
{
	get_page(page);
}

void card_put_page(struct page *page)
{
	put_page(page);
}

bool card_page_is_unique(const struct page *page)
{
	if (page_ref_count(page) != 1)
		return false;
	/* Pairs with the barrier in put_page(). */
	smp_acquire__after_ctrl_dep();
	return true;
}

void *card_page_address(const struct page *page)
{
	return page_address(page);
}

void card_flush_dcache(const void *start, size_t len)
{
	for (const void *at = start - offset_in_page(start); at < start + len; at += PAGE_SIZE)
		flush_dcache_page(virt_to_page(at));
}

unsigned long card_total_pages(void)
{
	return totalram_pages();
}

/* MemAvailable sums the NUMA nodes, so all pages count on one that is always there. */
void card_mod_reclaimable(long pages)
{
	mod_node_page_state(NODE_DATA(first_online_node), NR_KERNEL_MISC_RECLAIMABLE, pages);
}

void card_account_reclaimed(unsigned long pages)
{
	mm_account_reclaimed_pages(pages);
}

int card_register_pm_notifier(struct notifier_block *block)
{
	return register_pm_notifier(block);
}

void card_unregister_pm_notifier(struct notifier_block *block)
{
	unregister_pm_notifier(block);
}

int card_notifier_from_errno(int error)
{
	return notifier_from_errno(error);
}

void card_spin_lock_bh(spinlock_t *lock)
{
	spin_lock_bh(lock);
}

bool card_spin_trylock_bh(spinlock_t *lock)
{
	return spin_trylock_bh(lock);
}

void card_spin_unlock_bh(spinlock_t *lock)
{
	spin_unlock_bh(lock);
}

/* Rust keeps a per-CPU pointer as a plain one, since it has no address spaces. */
static u64 __percpu *per_cpu_array(void *counters)
{
	return (u64 __percpu *)(unsigned long)counters;
}

void *card_counters_alloc(size_t count)
{
	return (void *)(unsigned long)__alloc_percpu(count * sizeof(u64), sizeof(u64));
}

void card_counters_add(void *counters, size_t index, u64 amount)
{
	u64 __percpu *counter = per_cpu_array(counters) + index;

	this_cpu_add(*counter, amount);
}

u64 card_counters_sum(void *counters, size_t index)
{
	u64 __percpu *counter = per_cpu_array(counters) + index;
	u64 sum = 0;
	int cpu;

	for_each_possible_cpu(cpu)
		sum += READ_ONCE(*per_cpu_ptr(counter, cpu));
	return sum;
}

unsigned int card_online_cpus(void)
{
	return num_online_cpus();
}

/* An interrupt runs for no task, whichever it has interrupted. */
struct task_struct *card_running_task(void)
{
	return in_task() ? current : NULL;
}

/* Returns the running task if it is a user's and not real-time, and writes how often it has slept. */
struct task_struct *card_running_user_task(unsigned long *sleeps)
{
	*sleeps = current->nvcsw;
	return current->flags & PF_KTHREAD || rt_or_dl_task(current) ? NULL : card_running_task();
}

void card_sched_batch(void)
{
	const struct sched_attr attr = { .sched_policy = SCHED_BATCH };

	/* A failure leaves the task as it was, which costs only speed. */
	sched_setattr_nocheck(current, &attr);
}

void card_synchronize_rcu_tasks(void)
{
	synchronize_rcu_tasks();
}

int card_request_policy(const char *name)
{
	return request_module("card_%s", name);
}

/* Callable in any context. From a task the work runs at once, and ksoftirqd sleeps on. */
void card_queue_bh_work(struct work_struct *work)
{
	bool run_now = in_task() && !irqs_disabled();

	if (run_now)
		local_bh_disable();
	queue_work(system_bh_wq, work);
	if (run_now)
		local_bh_enable();
}

/* A guest's real-time clock, or an error. Its updates hold a reading up for 2 ms at most. */
s64 card_hypervisor_seconds(void)
{
#ifdef CONFIG_X86
	struct rtc_time time;

	if (boot_cpu_has(X86_FEATURE_HYPERVISOR) && x86_platform.legacy.rtc)
		return mc146818_get_time(&time, 3) ?:
		       mktime64(time.tm_year + 1900, time.tm_mon + 1, time.tm_mday,
				time.tm_hour, time.tm_min, time.tm_sec);
#endif
	return -ENODEV;
}

struct file *card_get_regular_file(unsigned int fd)
{
	struct file *file = fget(fd);

	if (file && S_ISREG(file_inode(file)->i_mode) && (file->f_mode & FMODE_READ))
		return file;
	if (file)
		fput(file);
	return ERR_PTR(-EBADF);
}

void card_file_state(struct file *file, u64 *bytes, u64 *modified)
{
	struct inode *inode = file_inode(file);
	struct timespec64 time = inode_get_mtime(inode);

	*bytes = i_size_read(inode);
	*modified = (u64)time.tv_sec * NSEC_PER_SEC + time.tv_nsec;
}

int card_read_pages(struct file *file, loff_t position, struct page **pages, unsigned int count)
{
	struct bio_vec *vectors = kmalloc_array(count, sizeof(*vectors), GFP_NOIO | __GFP_NOFAIL);
	struct iov_iter iter;
	ssize_t read = 1;

	for (unsigned int i = 0; i < count; i++)
		bvec_set_page(&vectors[i], pages[i], PAGE_SIZE, 0);
	iov_iter_bvec(&iter, ITER_DEST, vectors, count, count * PAGE_SIZE);
	for (size_t left = iter.count; left && read > 0; left -= read)
		read = vfs_iter_read(file, &iter, &position, 0) ?: -EIO;
	kfree(vectors);
	return read < 0 ? read : 0;
}

int card_write_and_sync(struct file *file, const void *bytes, size_t len)
{
	loff_t position = 0;
	ssize_t written;

	if (!(file->f_mode & FMODE_WRITE))
		return -EBADF;
	written = kernel_write(file, bytes, len, &position);
	if (written != len)
		return written < 0 ? written : -EIO;
	return vfs_fsync(file, 1);
}

bool card_bdev_is_live(struct block_device *bdev)
{
	return disk_live(bdev->bd_disk) && !test_bit(GD_DEAD, &bdev->bd_disk->state);
}

u64 card_bdev_sectors_written(struct block_device *bdev)
{
	u64 sum = 0;
	int cpu;

	for_each_possible_cpu(cpu) {
		const struct disk_stats *stats = per_cpu_ptr(bdev->bd_stats, cpu);

		sum += READ_ONCE(stats->sectors[STAT_WRITE]) + READ_ONCE(stats->sectors[STAT_DISCARD]);
	}
	return sum;
}

bool card_bdev_is_loop(struct block_device *bdev)
{
	return bdev->bd_disk->major == LOOP_MAJOR;
}

/* Hashes the first bytes of the device, past its page cache. Zero if they can't be read. */
u64 card_bdev_hash(struct block_device *bdev, unsigned int len)
{
	u8 digest[SHA256_DIGEST_SIZE] = {};
	u8 *bytes = len ? vzalloc(len) : NULL;
	int error = bytes ? 0 : -ENOMEM;

	for (unsigned int done = 0, part; !error && done < len; done += part) {
		struct bio *bio = bio_alloc(bdev, BIO_MAX_VECS, REQ_OP_READ, GFP_NOIO);

		part = umin(len - done, BIO_MAX_VECS * PAGE_SIZE);
		bio->bi_iter.bi_sector = done >> SECTOR_SHIFT;
		error = bio_add_vmalloc(bio, bytes + done, part) ? submit_bio_wait(bio) : -EIO;
		bio_put(bio);
	}
	if (!error) {
		invalidate_kernel_vmap_range(bytes, len);
		sha256(bytes, len, digest);
	}
	vfree(bytes);
	return get_unaligned_le64(digest);
}

unsigned long card_jiffies(void)
{
	return jiffies;
}

/* Keeps the queue from being frozen or deleted, as a request does. The caller has one. */
void card_queue_get(struct request_queue *queue)
{
	percpu_ref_get(&queue->q_usage_counter);
}

void card_queue_put(struct request_queue *queue)
{
	percpu_ref_put(&queue->q_usage_counter);
}

bool card_bdev_read_only(struct block_device *bdev)
{
	return bdev_read_only(bdev);
}

unsigned long card_bdev_read_ahead_pages(struct block_device *bdev)
{
	return READ_ONCE(bdev->bd_disk->bdi->ra_pages);
}

void card_disk_set_read_ahead_pages(struct gendisk *disk, unsigned long pages)
{
	WRITE_ONCE(disk->bdi->ra_pages, pages);
}

void card_disk_swap_read_ahead(struct gendisk *disk, unsigned long old, unsigned long pages)
{
	cmpxchg(&disk->bdi->ra_pages, old, pages);
}

void card_softirqs_off(void)
{
	local_bh_disable();
}

void card_softirqs_on(void)
{
	local_bh_enable();
}

unsigned int card_noio_save(void)
{
	return memalloc_noio_save();
}

void card_noio_restore(unsigned int flags)
{
	memalloc_noio_restore(flags);
}

void card_wipe(void *secret, size_t len)
{
	memzero_explicit(secret, len);
}

bool card_differ(const void *a, const void *b, size_t len)
{
	return crypto_memneq(a, b, len);
}
