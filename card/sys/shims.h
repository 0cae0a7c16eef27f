/* SPDX-License-Identifier: GPL-2.0-only */
/* The module parameters, and the macros and inline functions outside the socket layer. */
#ifndef CARD_SHIMS_H
#define CARD_SHIMS_H

#include <linux/blk-mq.h>
#include <linux/blkdev.h>

bool card_softirq_enabled(void);
u16 card_cell_seats(void);
bool card_read_ahead_enabled(void);
bool card_single_copy_enabled(void);
bool card_take_injected_bug(int index);

struct page *card_alloc_page(gfp_t gfp);
void card_get_page(struct page *page);
void card_put_page(struct page *page);
bool card_page_is_unique(const struct page *page);
void *card_page_address(const struct page *page);
void card_flush_dcache(const void *start, size_t len);
unsigned long card_total_pages(void);
void card_mod_reclaimable(long pages);
void card_account_reclaimed(unsigned long pages);

int card_register_pm_notifier(struct notifier_block *block);
void card_unregister_pm_notifier(struct notifier_block *block);
int card_notifier_from_errno(int error);

void card_spin_lock_bh(spinlock_t *lock);
bool card_spin_trylock_bh(spinlock_t *lock);
void card_spin_unlock_bh(spinlock_t *lock);

void *card_counters_alloc(size_t count);
void card_counters_add(void *counters, size_t index, u64 amount);
u64 card_counters_sum(void *counters, size_t index);

unsigned int card_online_cpus(void);
struct task_struct *card_running_task(void);
struct task_struct *card_running_user_task(unsigned long *sleeps);
void card_sched_batch(void);
void card_synchronize_rcu_tasks(void);
int card_request_policy(const char *name);
void card_queue_bh_work(struct work_struct *work);
void card_softirqs_off(void);
void card_softirqs_on(void);
unsigned int card_noio_save(void);
void card_noio_restore(unsigned int flags);
void card_wipe(void *secret, size_t len);
bool card_differ(const void *a, const void *b, size_t len);

s64 card_hypervisor_seconds(void);

struct file *card_get_regular_file(unsigned int fd);
void card_file_state(struct file *file, u64 *bytes, u64 *modified);
int card_read_pages(struct file *file, loff_t position, struct page **pages, unsigned int count);
int card_write_and_sync(struct file *file, const void *bytes, size_t len);

bool card_bdev_is_live(struct block_device *bdev);
u64 card_bdev_sectors_written(struct block_device *bdev);
bool card_bdev_is_loop(struct block_device *bdev);
u64 card_bdev_hash(struct block_device *bdev, unsigned int len);
unsigned long card_jiffies(void);
void card_queue_get(struct request_queue *queue);
void card_queue_put(struct request_queue *queue);
bool card_bdev_read_only(struct block_device *bdev);
unsigned long card_bdev_read_ahead_pages(struct block_device *bdev);
void card_disk_set_read_ahead_pages(struct gendisk *disk, unsigned long pages);
void card_disk_swap_read_ahead(struct gendisk *disk, unsigned long old, unsigned long pages);

/* Defined in entry.rs. These two signatures are the same in every policy ABI. */
int card_register_policy(const char *module_name, const void *table);
void card_unregister_policy(const void *table);

#endif /* CARD_SHIMS_H */
